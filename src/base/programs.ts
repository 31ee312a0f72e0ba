import { accessSync, constants, statSync } from "node:fs";
import { causeOf } from "./errors";
import { onAbort } from "./wait";

/** The status of a program that could not be started, as in a shell. */
export const NOT_STARTED = 127;

export interface RunOptions {
  /** Goes through a pipe, which is the only way that a secret may reach a program. */
  input?: Buffer;
  env?: Record<string, string | undefined>;
  signal?: AbortSignal;
  /** Lets the program use our stdin, stderr and terminal, as a prompt must. */
  interactive?: boolean;
  /** Lets it ask through /dev/tty, as ssh does. `interactive` implies this. */
  keepsTerminal?: boolean;
  showErrors?: boolean;
  /** A descriptor that the program gets as number 3. */
  extra?: number;
  user?: { uid: number; gid: number };
}

export interface Finished {
  status: number;
  output: Buffer;
  errors: string;
}

export function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** Also looks in the sbin directories, which cron and `su` leave out of PATH. */
export function findProgram(name: string): string | undefined {
  if (name.includes("/")) return isExecutable(name) ? name : undefined;
  return `${process.env.PATH ?? ""}:/usr/sbin:/sbin:/usr/bin:/bin`
    .split(":")
    .filter((directory: string): boolean => directory.startsWith("/"))
    .map((directory: string): string => `${directory}/${name}`)
    .find(isExecutable);
}

/** Signals a process that was started `detached`, with all its children. */
export function killGroup(pid: number, signal: "SIGTERM" | "SIGKILL" = "SIGKILL"): void {
  try {
    process.kill(-pid, signal);
  } catch {
    // It has already ended.
  }
}

async function collect(stream: unknown): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  if (stream instanceof ReadableStream) for await (const chunk of stream) chunks.push(chunk);
  return Buffer.concat(chunks);
}

/** Runs a program to its end, with no shell. It never throws: see `status` and `errors`. */
export async function run(command: string[], options: RunOptions = {}): Promise<Finished> {
  const [name = "", ...args] = command;
  const { input, interactive = false, keepsTerminal = interactive, signal } = options;
  try {
    const path = findProgram(name);
    if (path === undefined) throw new Error("it is not installed");
    const child = Bun.spawn([path, ...args], {
      stdio: [
        // A Buffer given as stdin would be staged in a memory file.
        input ? "pipe" : interactive ? "inherit" : "ignore",
        "pipe",
        interactive || options.showErrors ? "inherit" : "pipe",
        ...(options.extra === undefined ? [] : [options.extra]),
      ],
      env: { ...process.env, ...options.env },
      detached: !keepsTerminal,
      ...options.user,
    });
    let lastResort: Timer | undefined;
    // SIGTERM comes first, since a prompt must switch the terminal's echo back on.
    const stop = (): void => {
      if (keepsTerminal) child.kill("SIGTERM");
      else killGroup(child.pid, "SIGTERM");
      lastResort = setTimeout(
        (): void => (keepsTerminal ? child.kill("SIGKILL") : killGroup(child.pid)),
        1000,
      );
    };
    const forget = signal && onAbort(signal, stop);
    if (input && typeof child.stdin === "object") void feed(child.stdin, input);
    const [status, output, errors] = await Promise.all([
      child.exited,
      collect(child.stdout),
      collect(child.stderr),
    ]);
    forget?.();
    clearTimeout(lastResort);
    return { status, output, errors: errors.toString().trim() };
  } catch (error) {
    const errors = `cannot run ${name}: ${causeOf(error)}`;
    return { status: NOT_STARTED, output: Buffer.alloc(0), errors };
  }
}

async function feed(sink: Bun.FileSink, input: Buffer): Promise<void> {
  try {
    await sink.write(input);
    await sink.end();
  } catch {
    // A program that stops reading says why in its exit status.
  }
}
