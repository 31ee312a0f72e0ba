/** One attempt at one candidate, from the route to the secret, as the worker makes it. */
import { causeOf } from "../../base/errors";
import type { ServerState } from "../../channel/status";
import { Budget } from "../../openpgp/budget";
import type { Decrypter } from "../../openpgp/decrypt";
import type { Policy } from "../../tls/priority";
import type { Identity } from "../../tls/schemes";
import { TlsServer } from "../../tls/server";
import type { Candidate } from "../candidate";
import type { Connector } from "../connector";
import { failureOf } from "../failure";
import type { Line } from "../line";
import { sendReport } from "../report";
import type { AttemptResult } from "../runner";
import type { Blob } from "./blob";
import { exchange, type Outcome } from "./exchange";

/** For each byte. The peer picks the cipher, and this one runs in JavaScript. */
const RECEIVING_PRICES: Record<string, number> = { "CHACHA20-POLY1305": 45 };

export interface Credentials {
  identity: Promise<Identity>;
  decrypter: Promise<Decrypter>;
  policy: Policy;
}

export class Attempts {
  readonly #connector: Connector;
  readonly #line: Line;
  readonly #debug: (message: string) => void;

  constructor(connector: Connector, line: Line, debug: (message: string) => void) {
    this.#connector = connector;
    this.#line = line;
    this.#debug = debug;
  }

  report(
    candidate: Candidate,
    state: ServerState,
    detail: string,
    since: number,
    secret?: Buffer,
  ): void {
    const milliseconds = Math.round(performance.now() - since);
    sendReport({ type: "status", ...candidate, state, detail, milliseconds }, secret);
  }

  async run(
    candidate: Candidate,
    credentials: Credentials,
    stage: (stage: number) => void,
    signal: AbortSignal,
  ): Promise<AttemptResult> {
    const since = performance.now();
    const lease = this.#connector.nextId();
    let outcome: Outcome;
    let cipher = "";
    try {
      const fd = await this.#connector.connect(candidate, lease, signal);
      const tls = credentials.identity.then(
        (identity: Identity): TlsServer => new TlsServer(identity, credentials.policy),
      );
      const waiting = (): void => this.report(candidate, "waiting", "", since);
      outcome = await exchange(fd, tls, { stage, waiting }, signal);
      const { summary, cipher: chosen } = await tls;
      cipher = chosen;
      if (summary) this.#debug(`${candidate.address} port ${candidate.port}: ${summary}`);
    } catch (error) {
      outcome = signal.aborted
        ? { state: "cancelled" }
        : { state: "unreachable", ...failureOf(error) };
    }
    this.#connector.release(lease);
    const endedAt = performance.now();
    if (outcome.state === "received") {
      const { blob } = outcome;
      const open = (): Promise<boolean> => this.#open(candidate, blob, cipher, credentials, since);
      const isServed = await this.#line.take(candidate, open);
      return { state: isServed ? "served" : "undecryptable", endedAt };
    }
    if (outcome.state === "cancelled") return { ...outcome, endedAt };
    // Whether it is unreachable depends on the other ways to it, which the race knows.
    if (outcome.state !== "unreachable")
      this.report(candidate, outcome.state, outcome.detail, since);
    return { ...outcome, endedAt };
  }

  async #open(
    candidate: Candidate,
    blob: Blob,
    cipher: string,
    credentials: Credentials,
    since: number,
  ): Promise<boolean> {
    try {
      const decrypter = await credentials.decrypter;
      sendReport({ type: "decrypting", ...candidate });
      const budget = new Budget();
      budget.pay(
        blob.bytes.length * (RECEIVING_PRICES[cipher] ?? 0),
        `receiving it with ${cipher}`,
      );
      this.report(candidate, "served", "", since, await decrypter.open(blob.bytes, budget));
      return true;
    } catch (error) {
      this.report(candidate, "undecryptable", causeOf(error), since);
      return false;
    } finally {
      blob.discard();
    }
  }
}
