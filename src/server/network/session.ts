/** One connection: the version line, the handshake, the decision and the secret. */
import { causeOf } from "../../base/errors";
import { canonicalAddress } from "../../linux/address";
import { TlsClient } from "../../tls/client";
import type { Policy } from "../../tls/priority";
import { keyId } from "../../tls/spki";
import { audit, counts } from "../audit";
import { Alarm } from "../clients/alarm";
import type { Client } from "../clients/client";
import type { Refusal } from "../clients/keeper";
import type { Registry } from "../clients/registry";
import { log, Throttle, warnOfStranger } from "../log";
import { type ClientRecord, grantedUntil, secretOf } from "../state/record";
import type { Crowd } from "./crowd";
import { parseGreeting } from "./greeting";

/** Over three times what a client with an RSA key of 16,384 bits sends. */
const MAX_INPUT_LENGTH = 16 * 1024;
const GREETING_SECONDS = 10;
const HANDSHAKE_SECONDS = 30;
/** For taking more of the secret, and at last for closing. */
const PROGRESS_SECONDS = 30;

const REFUSALS: Record<Refusal, string> = {
  Disabled: "it is disabled",
  Denied: "it was denied",
  "Approval timed out": "nobody approved it in time",
};

const formerClients = new Throttle(
  (count: number): string => `keys that were disabled or removed were refused ${count} more times`,
);

export interface Service {
  registry: Registry;
  policy: Policy;
  /** By address, until the peer has proved a key that we know. */
  strangers: Crowd<Session>;
  /** By key ID, from then on. */
  known: Crowd<Session>;
}

export class Session {
  readonly #socket: Bun.Socket<Session>;
  readonly #service: Service;
  readonly #address: string;
  readonly #deadline = new Alarm();
  readonly #hangUp = new AbortController();
  #greeting: Buffer = Buffer.alloc(0);
  #unsent: Buffer = Buffer.alloc(0);
  #received = 0;
  #tls: TlsClient | undefined;
  #isAnswered = false;

  constructor(socket: Bun.Socket<Session>, service: Service) {
    this.#socket = socket;
    this.#service = service;
    this.#address = canonicalAddress(socket.remoteAddress ?? "") ?? socket.remoteAddress ?? "";
    log("DEBUG", `connection from ${this.#address}`);
    this.#allow(GREETING_SECONDS, "it sent no version line");
    service.strangers
      .add(this, this.#address)
      ?.drop("too many connections are open, and it was the oldest");
  }

  #allow(seconds: number, complaint: string): void {
    this.#deadline.set(seconds * 1000, (): void => this.drop(`${complaint} in ${seconds} seconds`));
  }

  receive(bytes: Buffer): void {
    try {
      this.#received += bytes.length;
      const rest = this.#tls ? bytes : this.#greet(bytes);
      if (this.#received > MAX_INPUT_LENGTH)
        throw new Error(`it sent more than ${MAX_INPUT_LENGTH / 1024} KiB`);
      if (this.#tls && rest) this.#exchange(this.#tls, rest);
    } catch (error) {
      this.drop(causeOf(error));
    }
  }

  /** Returns what follows the version line, once that is complete. */
  #greet(bytes: Buffer): Buffer | undefined {
    this.#greeting = Buffer.concat([this.#greeting, bytes]);
    const length = parseGreeting(this.#greeting);
    if (length === undefined) return undefined;
    this.#tls = new TlsClient(this.#service.policy);
    this.#allow(HANDSHAKE_SECONDS, "it did not finish the handshake");
    return this.#greeting.subarray(length);
  }

  #exchange(tls: TlsClient, bytes: Buffer): void {
    const events = tls.receive(bytes);
    this.flush();
    for (const event of events) {
      if (event.type === "failed") throw new Error(event.reason);
      if (event.type === "closed") this.end();
      if (event.type === "established" && tls.provenKey) {
        log("DEBUG", `handshake with ${this.#address}: ${tls.summary}`);
        this.#answer(tls, keyId(tls.provenKey).toUpperCase()).catch((error: unknown): void =>
          this.drop(causeOf(error)),
        );
      }
    }
  }

  async #answer(tls: TlsClient, id: string): Promise<void> {
    const { registry, strangers, known } = this.#service;
    const client = registry.withKey(id);
    if (client) {
      this.#deadline.clear();
      strangers.delete(this);
      known.add(this, id)?.drop(`too many connections of ${client.name} are open`);
      await this.#serve(tls, id, client);
    } else {
      this.#turnAway(id);
      registry.observer?.stranger(id, this.#address);
    }
    if (this.#hangUp.signal.aborted) return;
    this.#isAnswered = true;
    tls.close();
    this.flush();
  }

  #turnAway(id: string): void {
    const address = this.#address;
    const client = this.#service.registry.formerOwnerOf(id);
    if (client === undefined) {
      counts.unknownKeys++;
      warnOfStranger(`${address} has the key ID ${id.toLowerCase()}, which no client has`);
    } else {
      const message = `refused ${client} at ${address}: its key was disabled or removed`;
      audit({ event: "refused", client, address, message }, formerClients);
    }
  }

  async #serve(tls: TlsClient, id: string, client: Client): Promise<void> {
    const { registry } = this.#service;
    const { signal } = this.#hangUp;
    const who = `${client.name} at ${this.#address}`;
    const party = { client: client.name, address: this.#address };
    let refusal = await client.decide(this.#address, signal);
    if (!refusal && !signal.aborted && registry.withKey(id) === client) {
      await registry.impose(
        client,
        (record: ClientRecord, now: number): ClientRecord =>
          grantedUntil(record, now + client.get("extendedTimeout")),
      );
    }
    // It may have been disabled, or given another key, while we waited.
    if (!client.record.enabled || registry.withKey(id) !== client) refusal ??= "Disabled";
    if (signal.aborted) {
      log("INFO", `${who} hung up while it waited`);
    } else if (refusal) {
      const message = `refused ${who}: ${REFUSALS[refusal]}`;
      audit({ event: "refused", ...party, message }, client.throttle);
      registry.tell(client, { type: "rejected", reason: refusal });
    } else {
      tls.send(secretOf(client.config, client.record));
      audit({ event: "served", ...party, message: `sending the secret to ${who}` });
      registry.tell(client, { type: "gotSecret" });
    }
  }

  /** Sends what the socket has room for. The listener calls it again when there is more. */
  flush(): void {
    if (!this.#tls || this.#hangUp.signal.aborted) return;
    const output = this.#tls.takeOutput();
    if (output.length > 0) this.#unsent = Buffer.concat([this.#unsent, output]);
    if (this.#unsent.length === 0) return;
    const count = Math.max(this.#socket.write(this.#unsent), 0);
    this.#unsent = this.#unsent.subarray(count);
    if (this.#isAnswered) this.#allow(PROGRESS_SECONDS, "it neither read nor closed");
  }

  /** Debian's client sends no alert when it finds no algorithm in common. */
  peerLeft(): void {
    if (!this.#tls || this.#tls.established) this.end();
    else this.drop("it hung up during the handshake; compare the priority settings");
  }

  drop(reason: string): void {
    if (!this.#hangUp.signal.aborted) warnOfStranger(`dropped ${this.#address}: ${reason}`);
    this.end();
  }

  end(): void {
    if (this.#hangUp.signal.aborted) return;
    this.#hangUp.abort();
    this.#deadline.clear();
    this.#service.strangers.delete(this);
    this.#service.known.delete(this);
    this.#socket.close();
  }
}
