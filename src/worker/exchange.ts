/** One TCP connection to one server, with its deadlines. Each protocol adds what is said on it. */
import { onAbort } from "../base/wait";
import { adoptStream } from "../linux/adopt";
import { acknowledgeAtOnce, isConnected, takeError } from "../linux/sockets";
import { Stage } from "./candidate";
import { type Failure, failureOf, NOT_LISTENING } from "./failure";

const DEADLINE_S = 10;
const NOTHING: Buffer = Buffer.alloc(0);

export type Outcome<Reply> =
  | ({ state: "unreachable" | "handshake failed" | "refused" | "broke off" } & Failure)
  | { state: "received"; reply: Reply }
  | { state: "cancelled" };

export abstract class Exchange<Reply> {
  protected stage: number = Stage.connecting;
  readonly #outcome = Promise.withResolvers<Outcome<Reply>>();
  #isOver = false;
  #fd = -1;
  #onStage: ((stage: number) => void) | undefined;
  #socket: Bun.Socket | undefined;
  #unsent: Buffer = NOTHING;
  #timer: Timer | undefined;

  /** The bytes that are due to the server. We speak first, so at first there must be some. */
  protected abstract takeOutput(): Buffer;
  protected abstract receive(bytes: Buffer): void;
  /** The server has closed a connection that it had accepted. */
  protected abstract hungUp(): void;

  /** Called once, at the end. Returns our last bytes. `isFlushed`: all earlier ones have left. */
  protected farewell(_outcome: Outcome<Reply>, _isFlushed: boolean): Buffer | undefined {
    return undefined;
  }

  /** Sets the timer for a stage that has just begun. */
  protected watch(_stage: number): Timer {
    return this.deadline(DEADLINE_S);
  }

  protected get isOver(): boolean {
    return this.#isOver;
  }

  /** Takes over a socket that has started to connect. It never rejects. */
  async run(
    fd: number,
    onStage: (stage: number) => void,
    signal: AbortSignal,
  ): Promise<Outcome<Reply>> {
    this.#fd = fd;
    this.#onStage = onStage;
    this.enter(Stage.connecting);
    const closed = (_: unknown, error?: Error): void => {
      if (error) this.#failWith(error);
      else if (this.stage === Stage.connecting) this.fail(NOT_LISTENING);
      else if (!this.#isOver) this.hungUp();
    };
    adoptStream(fd, {
      open: (socket: Bun.Socket): void => {
        this.#socket = socket;
        if (this.#isOver) socket.terminate();
        else this.flush();
      },
      drain: (): void => this.flush(),
      data: (_: unknown, bytes: Buffer): void => {
        if (this.#isOver) return;
        if (this.stage === Stage.connecting) this.enter(Stage.handshake);
        this.receive(bytes);
        this.flush();
      },
      end: closed,
      close: closed,
      error: closed,
    }).catch((error: unknown): void => this.#failWith(error));
    const forget = onAbort(signal, (): void => this.finish({ state: "cancelled" }));
    const outcome = await this.#outcome.promise;
    forget();
    return outcome;
  }

  protected finish(outcome: Outcome<Reply>): void {
    if (this.#isOver) return;
    this.#isOver = true;
    clearTimeout(this.#timer);
    const farewell = this.farewell(outcome, this.#unsent.length === 0);
    if (farewell?.length) this.#socket?.write(farewell);
    this.#socket?.close();
    this.#outcome.resolve(outcome);
  }

  protected fail(detail: string, isSilence: boolean = false): void {
    const later = this.stage === Stage.handshake ? "handshake failed" : "broke off";
    const state = this.stage === Stage.connecting ? "unreachable" : later;
    this.finish({ state, detail, isSilence });
  }

  protected deadline(seconds: number): Timer {
    return setTimeout((): void => this.fail(`no answer within ${seconds} s`, true), seconds * 1000);
  }

  protected enter(stage: number): void {
    this.stage = stage;
    this.#onStage?.(stage);
    clearTimeout(this.#timer);
    this.#timer = this.watch(stage);
  }

  protected flush(): void {
    if (this.#isOver || !this.#socket) return;
    const error = this.stage === Stage.connecting && takeError(this.#fd);
    if (error) {
      this.#failWith(error);
      return;
    }
    this.#unsent = Buffer.concat([this.#unsent, this.takeOutput()]);
    // A write that is refused for now also makes the runtime tell us when the connection is made.
    if (this.#unsent.length > 0) {
      this.#unsent = this.#unsent.subarray(Math.max(this.#socket.write(this.#unsent), 0));
    }
    if (this.#isOver) return;
    if (this.stage === Stage.connecting && isConnected(this.#fd)) this.enter(Stage.handshake);
    acknowledgeAtOnce(this.#fd);
  }

  #failWith(error: unknown): void {
    const { detail, isSilence } = failureOf(error);
    this.fail(detail, isSilence);
  }
}
