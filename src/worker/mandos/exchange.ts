/** One exchange with one Mandos server: version line, handshake, blob. */
import type { TlsEvent } from "../../tls/connection";
import type { TlsServer } from "../../tls/server";
import { Stage } from "../candidate";
import { Exchange, type Outcome } from "../exchange";
import { Blob } from "./blob";

const VERSION_LINE = "1\r\n";
/** What we keep of a hello while the keys load: twice the most that TLS would take. */
const MAX_EARLY_LENGTH = 2 ** 17;
const BLOB_DEADLINE_S = 60;
/** A server that is silent for this long after the handshake may be waiting for an approval. */
const SILENCE_MS = 1500;

export interface Received {
  blob: Blob;
  cipher: string;
}

export interface ExchangeEvents {
  waiting(): void;
  debug(message: string): void;
}

export class MandosExchange extends Exchange<Received> {
  readonly #events: ExchangeEvents;
  readonly #blob = new Blob((reason: string): void => this.fail(reason));
  #greeting = VERSION_LINE;
  #early: Buffer = Buffer.alloc(0);
  #tls: TlsServer | undefined;

  /** The keys may still be loading when the server's hello arrives. */
  constructor(tls: Promise<TlsServer>, events: ExchangeEvents) {
    super();
    this.#events = events;
    const use = (server: TlsServer): void => {
      this.#tls = server;
      if (this.isOver || this.#early.length === 0) return;
      this.receive(this.#early);
      this.flush();
    };
    tls.then(use, (): void => this.finish({ state: "cancelled" }));
  }

  protected takeOutput(): Buffer {
    const greeting = Buffer.from(this.#greeting);
    this.#greeting = "";
    return this.#tls ? Buffer.concat([greeting, this.#tls.takeOutput()]) : greeting;
  }

  protected receive(bytes: Buffer): void {
    if (this.#tls) {
      for (const event of this.#tls.receive(bytes)) this.#handle(event, this.#tls);
    } else {
      this.#early = Buffer.concat([this.#early, bytes]);
      if (this.#early.length > MAX_EARLY_LENGTH) this.fail("its hello is too long");
    }
  }

  protected hungUp(): void {
    this.fail(this.stage === Stage.handshake ? "it hung up" : "it hung up without close_notify");
  }

  protected override farewell(
    { state }: Outcome<Received>,
    isFlushed: boolean,
  ): Buffer | undefined {
    if (state === "received") this.#blob.seal();
    else this.#blob.discard();
    if (this.#tls?.summary) this.#events.debug(this.#tls.summary);
    // We say goodbye before decrypting, so nothing on the wire depends on what the blob holds.
    if (isFlushed) this.#tls?.close();
    return this.#tls?.takeOutput();
  }

  protected override watch(stage: number): Timer {
    // An approval may take hours. TCP keep-alives tell us if the server dies meanwhile.
    if (stage === Stage.established)
      return setTimeout((): void => this.#events.waiting(), SILENCE_MS);
    return stage === Stage.receiving ? this.deadline(BLOB_DEADLINE_S) : super.watch(stage);
  }

  #handle(event: TlsEvent, { cipher }: TlsServer): void {
    if (this.isOver) return;
    if (event.type === "established") {
      this.enter(Stage.established);
    } else if (event.type === "data") {
      if (this.stage !== Stage.receiving) this.enter(Stage.receiving);
      this.#blob.append(event.bytes);
    } else if (event.type === "failed") {
      this.fail(event.reason);
    } else if (this.stage === Stage.receiving) {
      this.finish({ state: "received", reply: { blob: this.#blob, cipher } });
    } else {
      this.finish({ state: "refused", detail: "", isSilence: false });
    }
  }
}
