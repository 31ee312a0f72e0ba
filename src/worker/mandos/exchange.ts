/** One exchange with one server: version line, handshake, blob. */
import { onAbort } from "../../base/wait";
import { adoptStream } from "../../linux/adopt";
import { acknowledgeAtOnce, isConnected, takeError } from "../../linux/sockets";
import { MAX_MESSAGE_LENGTH, type TlsEvent } from "../../tls/connection";
import type { TlsServer } from "../../tls/server";
import { Stage } from "../candidate";
import { type Failure, failureOf, NOT_LISTENING } from "../failure";
import { Blob } from "./blob";

const VERSION_LINE = "1\r\n";
const DEADLINE_S = 10;
const BLOB_DEADLINE_S = 60;
/** A server that is silent for this long after the handshake may be waiting for an approval. */
const SILENCE_MS = 1500;

export type Outcome =
  | ({ state: "unreachable" | "handshake failed" | "refused" | "broke off" } & Failure)
  | { state: "received"; blob: Blob }
  | { state: "cancelled" };

export interface ExchangeEvents {
  stage(stage: number): void;
  waiting(): void;
}

class Exchange {
  readonly #fd: number;
  readonly #events: ExchangeEvents;
  readonly #blob = new Blob((reason: string): void => this.#fail(reason));
  #early: Buffer = Buffer.alloc(0);
  #resolve: ((outcome: Outcome) => void) | undefined;
  #tls: TlsServer | undefined;
  #socket: Bun.Socket | undefined;
  #unsent: Buffer = Buffer.from(VERSION_LINE);
  #stage: number = Stage.connecting;
  #timer: Timer | undefined;

  constructor(fd: number, events: ExchangeEvents, resolve: (outcome: Outcome) => void) {
    this.#fd = fd;
    this.#events = events;
    this.#resolve = resolve;
  }

  start(): void {
    this.#enter(Stage.connecting);
    const closed = (_: unknown, error?: Error): void =>
      error ? this.#failWith(error) : this.#fail(this.#closeReason());
    adoptStream(this.#fd, {
      open: (socket: Bun.Socket): void => {
        this.#socket = socket;
        if (this.#resolve) this.#flush();
        else socket.terminate();
      },
      drain: (): void => this.#flush(),
      data: (_: unknown, bytes: Buffer): void => this.#receive(bytes),
      end: closed,
      close: closed,
      error: closed,
    }).catch((error: unknown): void => this.#failWith(error));
  }

  /** The keys may still be loading when the server's hello arrives. */
  useTls(tls: TlsServer): void {
    this.#tls = tls;
    if (this.#early.length > 0) this.#receive(this.#early);
  }

  finish(outcome: Outcome): void {
    const resolve = this.#resolve;
    if (!resolve) return;
    this.#resolve = undefined;
    clearTimeout(this.#timer);
    if (outcome.state === "received") this.#blob.seal();
    else this.#blob.discard();
    // We say goodbye before decrypting, so nothing on the wire depends on what the blob holds.
    if (this.#unsent.length === 0) this.#tls?.close();
    const farewell = this.#tls?.takeOutput();
    if (farewell?.length) this.#socket?.write(farewell);
    this.#socket?.close();
    resolve(outcome);
  }

  #closeReason(): string {
    if (this.#stage === Stage.connecting) return NOT_LISTENING;
    return this.#stage === Stage.handshake ? "it hung up" : "it hung up without close_notify";
  }

  #fail(detail: string, isSilence: boolean = false): void {
    const later = this.#stage === Stage.handshake ? "handshake failed" : "broke off";
    const state = this.#stage === Stage.connecting ? "unreachable" : later;
    this.finish({ state, detail, isSilence });
  }

  #failWith(error: unknown): void {
    const { detail, isSilence } = failureOf(error);
    this.#fail(detail, isSilence);
  }

  #enter(stage: number): void {
    this.#stage = stage;
    this.#events.stage(stage);
    clearTimeout(this.#timer);
    const seconds = stage === Stage.receiving ? BLOB_DEADLINE_S : DEADLINE_S;
    // An approval may take hours. TCP keep-alives tell us if the server dies meanwhile.
    this.#timer =
      stage === Stage.established
        ? setTimeout((): void => this.#events.waiting(), SILENCE_MS)
        : setTimeout((): void => this.#fail(`no answer within ${seconds} s`, true), seconds * 1000);
  }

  #flush(): void {
    if (!this.#resolve || !this.#socket) return;
    if (this.#stage === Stage.connecting) {
      const error = takeError(this.#fd);
      if (error) {
        this.#failWith(error);
        return;
      }
    }
    if (this.#tls) this.#unsent = Buffer.concat([this.#unsent, this.#tls.takeOutput()]);
    // A write that is refused for now also makes the runtime tell us when the connection is made.
    if (this.#unsent.length > 0) {
      this.#unsent = this.#unsent.subarray(Math.max(this.#socket.write(this.#unsent), 0));
    }
    if (!this.#resolve) return;
    if (this.#stage === Stage.connecting && isConnected(this.#fd)) this.#enter(Stage.handshake);
    acknowledgeAtOnce(this.#fd);
  }

  #receive(bytes: Buffer): void {
    if (!this.#resolve) return;
    if (this.#stage === Stage.connecting) this.#enter(Stage.handshake);
    if (!this.#tls) {
      this.#early = Buffer.concat([this.#early, bytes]);
      if (this.#early.length > 2 * MAX_MESSAGE_LENGTH) this.#fail("its hello is too long");
      return;
    }
    for (const event of this.#tls.receive(bytes)) this.#handle(event);
    this.#flush();
  }

  #handle(event: TlsEvent): void {
    if (!this.#resolve) return;
    if (event.type === "established") {
      this.#enter(Stage.established);
    } else if (event.type === "data") {
      if (this.#stage !== Stage.receiving) this.#enter(Stage.receiving);
      this.#blob.append(event.bytes);
    } else if (event.type === "failed") {
      this.#fail(event.reason);
    } else if (this.#stage === Stage.receiving) {
      this.finish({ state: "received", blob: this.#blob });
    } else {
      this.finish({ state: "refused", detail: "", isSilence: false });
    }
  }
}

/** Takes over a socket that has started to connect. It never rejects. */
export async function exchange(
  fd: number,
  tls: Promise<TlsServer>,
  events: ExchangeEvents,
  signal: AbortSignal,
): Promise<Outcome> {
  const { promise, resolve } = Promise.withResolvers<Outcome>();
  const one = new Exchange(fd, events, resolve);
  one.start();
  const cancel = (): void => one.finish({ state: "cancelled" });
  tls.then((server: TlsServer): void => one.useTls(server), cancel);
  const forget = onAbort(signal, cancel);
  const outcome = await promise;
  forget();
  return outcome;
}
