/** A running program whose output a test can wait for. */
import { readFileSync } from "node:fs";

const PATIENCE_MS = 60_000;

/** Waits for something that no event announces. It throws, naming `what`, if that never comes. */
export async function until<T>(what: string, probe: () => T | Promise<T>, ms = PATIENCE_MS) {
  for (const deadline = performance.now() + ms; performance.now() < deadline; ) {
    const value = await probe();
    if (value) return value;
    await Bun.sleep(25);
  }
  throw new Error(`gave up waiting for ${what}`);
}

export function childrenOf(pid: number) {
  try {
    const text = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8");
    return text.split(" ").filter(Boolean).map(Number);
  } catch {
    return [];
  }
}

export interface StartOptions {
  /** Sent to stdin, which is then closed. Without it, stdin stays open for `type`. */
  input?: string | Uint8Array;
  env?: Record<string, string | undefined>;
}

export class Process {
  readonly child;
  /** Resolves to the exit status, once all output has been read. */
  readonly status: Promise<number>;
  readonly startedAt = performance.now();
  /** stderr and stdout together, as they came. */
  log = "";
  stderr = "";
  #stdout: Uint8Array[] = [];
  #cursor = 0;
  #ended = false;
  #changed = Promise.withResolvers<void>();

  constructor(
    readonly name: string,
    argv: string[],
    { input, env }: StartOptions = {},
  ) {
    this.child = Bun.spawn(argv, { stdio: ["pipe", "pipe", "pipe"], env: env ?? process.env });
    if (input !== undefined) this.#send(input, true);
    const reading = [this.#read(this.child.stdout, true), this.#read(this.child.stderr, false)];
    this.status = Promise.all(reading).then(async () => {
      const status = await this.child.exited;
      this.#ended = true;
      this.#changed.resolve();
      return status;
    });
  }

  async #read(stream: ReadableStream<Uint8Array>, isStdout: boolean) {
    for await (const chunk of stream) {
      const text = Buffer.from(chunk.subarray(0, 2 ** 18)).toString();
      if (isStdout) this.#stdout.push(chunk);
      else this.stderr += text;
      this.log += text;
      this.#changed.resolve();
      this.#changed = Promise.withResolvers();
    }
  }

  async #send(data: string | Uint8Array, isLast: boolean) {
    try {
      await this.child.stdin.write(data);
      await (isLast ? this.child.stdin.end() : this.child.stdin.flush());
    } catch {
      // A program that has ended shows that in its status.
    }
  }

  get stdout() {
    return Buffer.concat(this.#stdout);
  }

  get isRunning() {
    return !this.#ended;
  }

  /** The program itself, below the `nsenter` that started it. */
  get pid() {
    return childrenOf(this.child.pid)[0] ?? this.child.pid;
  }

  kill(signal: NodeJS.Signals = "SIGTERM") {
    if (this.child.exitCode === null && this.child.signalCode === null)
      process.kill(this.pid, signal);
  }

  type(text: string | Uint8Array) {
    void this.#send(text, false);
  }

  /** Waits for `pattern` in the output that follows the previous match. */
  async sees(pattern: string | RegExp, ms = PATIENCE_MS) {
    const regExp = typeof pattern === "string" ? new RegExp(RegExp.escape(pattern)) : pattern;
    const timer = Promise.withResolvers<boolean>();
    const timeout = setTimeout(() => timer.resolve(true), ms);
    try {
      for (let isOver = false; ; ) {
        const match = regExp.exec(this.log.slice(this.#cursor));
        if (match) {
          this.#cursor += match.index + match[0].length;
          return match;
        }
        if (isOver || this.#ended) throw new Error(`${this.name} never printed ${pattern}`);
        isOver = !!(await Promise.race([this.#changed.promise, timer.promise]));
      }
    } finally {
      clearTimeout(timeout);
    }
  }

  /** stdout, from a program that must succeed. */
  async bytes() {
    const status = await this.status;
    if (status !== 0)
      throw new Error(`${this.name} ended with ${status}:\n${this.log.slice(-3000)}`);
    return this.stdout;
  }

  async text() {
    return (await this.bytes()).toString();
  }
}
