/** One end of a connection that carries lines of JSON. */
import { Bell } from "../../base/wait";

const MAX_LINE_LENGTH = 64 * 2 ** 20;
/** A reader that falls this far behind is dropped. */
const MAX_BACKLOG = 64 * 2 ** 20;

type Socket = Bun.Socket<Wire<unknown, unknown>>;

export class Wire<In, Out> {
  readonly #socket: Socket;
  readonly #changed = new Bell();
  readonly #ended = new AbortController();
  readonly #lines: string[] = [];
  readonly #unsent: Buffer[] = [];
  #partial: Buffer = Buffer.alloc(0);
  #backlog = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
    socket.data = this;
  }

  static handlers(open: (socket: Socket) => void): Bun.SocketHandler<Wire<unknown, unknown>> {
    const close = (socket: Socket): void => socket.data?.close();
    return {
      open,
      data: (socket: Socket, bytes: Buffer): void => socket.data.#take(bytes),
      drain: (socket: Socket): void => socket.data.#flush(),
      end: close,
      close,
      error: close,
    };
  }

  get ended(): AbortSignal {
    return this.#ended.signal;
  }

  /** Undefined once the other end has gone. */
  async receive(): Promise<In | undefined> {
    while (this.#lines.length === 0 && !this.ended.aborted) await this.#changed.wait(this.ended);
    const line = this.#lines.shift();
    return line === undefined ? undefined : JSON.parse(line);
  }

  send(message: Out): void {
    if (this.ended.aborted) return;
    const bytes = Buffer.from(`${JSON.stringify(message)}\n`);
    this.#backlog += bytes.length;
    if (this.#backlog > MAX_BACKLOG) this.close();
    else if (this.#unsent.push(bytes) === 1) this.#flush();
  }

  /** Resolves when all is sent, and others have had a turn. */
  async drained(): Promise<void> {
    await this.#changed.wait(this.ended, 0);
    while (this.#backlog > 0 && !this.ended.aborted) await this.#changed.wait(this.ended);
  }

  close(): void {
    if (this.ended.aborted) return;
    this.#ended.abort();
    this.#socket.close();
  }

  #take(bytes: Buffer): void {
    const all = Buffer.concat([this.#partial, bytes]);
    const end = all.lastIndexOf(0x0a);
    if (end >= 0)
      for (const line of all.toString("utf8", 0, end).split("\n")) this.#lines.push(line);
    this.#partial = all.subarray(end + 1);
    if (this.#partial.length > MAX_LINE_LENGTH) this.close();
    this.#changed.ring();
  }

  #flush(): void {
    for (let bytes = this.#unsent[0]; bytes; this.#unsent.shift(), bytes = this.#unsent[0]) {
      const count = Math.max(this.#socket.write(bytes), 0);
      this.#backlog -= count;
      this.#unsent[0] = bytes.subarray(count);
      if (count < bytes.length) return;
    }
    this.#changed.ring();
  }
}
