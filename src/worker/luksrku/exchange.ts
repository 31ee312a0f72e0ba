/** One exchange with one luksrku server: the handshake, and then a key for each volume. */
import { type Database, type ListedVolume, uuidText } from "../../keys/luksrku";
import type { TlsEvent } from "../../tls/connection";
import { PskClient } from "../../tls/psk-client";
import { Stage } from "../candidate";
import { Exchange, type Outcome } from "../exchange";

const [UUID_LENGTH, RECORD_LENGTH] = [16, 48];
/** A server holds no more for one host. */
const MAX_RECORDS = 8;

/** By LUKS UUID. */
export type Passphrases = Map<string, Buffer>;

/** Of the whole records, for the volumes that our database lists. */
export function passphrasesIn(data: Buffer, { volumes }: Pick<Database, "volumes">): Passphrases {
  const passphrases: Passphrases = new Map();
  for (let at = 0; at + RECORD_LENGTH <= data.length; at += RECORD_LENGTH) {
    const uuid = uuidText(data.subarray(at));
    const text = data.toString("base64", at + UUID_LENGTH, at + RECORD_LENGTH).replace("=", "A");
    if (volumes.some((volume: ListedVolume): boolean => volume.uuid === uuid))
      passphrases.set(uuid, Buffer.from(text));
  }
  return passphrases;
}

export class LuksrkuExchange extends Exchange<Passphrases> {
  readonly #database: Database;
  readonly #tls: PskClient;
  #data: Buffer = Buffer.alloc(0);

  constructor(database: Database) {
    super();
    this.#database = database;
    this.#tls = new PskClient({
      identity: database.hostUuid,
      key: Buffer.from(database.psk, "hex"),
    });
  }

  protected takeOutput(): Buffer {
    return this.#tls.takeOutput();
  }

  protected receive(bytes: Buffer): void {
    for (const event of this.#tls.receive(bytes)) if (!this.isOver) this.#handle(event);
  }

  /** The server sends no close_notify. */
  protected hungUp(): void {
    if (this.stage === Stage.handshake) this.fail("it hung up");
    else if (this.#data.length % RECORD_LENGTH !== 0) this.fail("it hung up within a key");
    else if (!this.#hasSettled())
      this.finish({
        state: "refused",
        detail: "it has no key for any of our volumes",
        isSilence: false,
      });
  }

  /** Each key is authenticated, so those that have come are good whatever happens next. */
  protected override fail(detail: string, isSilence?: boolean): void {
    if (!this.#hasSettled()) super.fail(detail, isSilence);
  }

  protected override farewell(_: Outcome<Passphrases>, isFlushed: boolean): Buffer {
    if (isFlushed) this.#tls.close();
    return this.#tls.takeOutput();
  }

  /** Ends with the keys that have come, if there are any. */
  #hasSettled(): boolean {
    const reply = passphrasesIn(this.#data, this.#database);
    if (reply.size > 0) this.finish({ state: "received", reply });
    return reply.size > 0;
  }

  #handle(event: TlsEvent): void {
    if (event.type === "established") this.enter(Stage.established);
    if (event.type === "failed") this.fail(event.reason);
    if (event.type === "closed") this.hungUp();
    if (event.type !== "data") return;
    this.#data = Buffer.concat([this.#data, event.bytes]);
    const have = passphrasesIn(this.#data, this.#database);
    if (this.#database.volumes.every(({ uuid }: ListedVolume): boolean => have.has(uuid)))
      this.finish({ state: "received", reply: have });
    else if (this.#data.length > MAX_RECORDS * RECORD_LENGTH)
      this.fail(`it sent more than ${MAX_RECORDS} keys`);
  }
}
