/** Runs a checker or an event command, and keeps the start of its output. */
import { closeSync, readSync } from "node:fs";
import { constants } from "node:os";
import { causeOf } from "../base/errors";
import { killGroup, NOT_STARTED } from "../base/programs";
import { openPipe } from "../linux/service";
import { isConfined } from "./daemon";
import { PROGRAM } from "./log";
import { CheckerStatus } from "./state/record";

const MAX_OUTPUT_LENGTH = 500;
/** The pipe is emptied by the clock, so that no flood of output can keep us busy. */
const [IDLE_READ_MS, BUSY_READ_MS] = [100, 1];
const CONFINEMENT = /read-only file system|not permitted|not supported|permission denied/i;
const chunk = Buffer.allocUnsafe(65536);

export interface Outcome {
  /** The exit code, or -1 after a signal. */
  status: number;
  /** As from wait(2). */
  waitStatus: number;
  /** stdout and stderr together. */
  output: string;
}

export interface Program {
  outcome: Promise<Outcome>;
  /** Ends it with all its children. */
  kill(): void;
}

class Output {
  readonly #fd: number;
  #kept: Buffer = Buffer.alloc(0);
  #timer: Timer;

  constructor(fd: number) {
    this.#fd = fd;
    this.#timer = setTimeout((): void => this.#poll(), IDLE_READ_MS);
  }

  #read(): number {
    try {
      const count = readSync(this.#fd, chunk);
      const length = Math.min(this.#kept.length + count, MAX_OUTPUT_LENGTH);
      if (length > this.#kept.length) this.#kept = Buffer.concat([this.#kept, chunk], length);
      return count;
    } catch {
      return 0;
    }
  }

  #poll(): void {
    this.#timer = setTimeout(
      (): void => this.#poll(),
      this.#read() > 0 ? BUSY_READ_MS : IDLE_READ_MS,
    );
  }

  /** It does not wait for children that outlive the program. */
  finish(): string {
    clearTimeout(this.#timer);
    this.#read();
    closeSync(this.#fd);
    return this.#kept.toString().trim();
  }
}

function spawn(command: string[], env: Record<string, string>): Program {
  const [reading, writing] = openPipe();
  const output = new Output(reading);
  try {
    const child = Bun.spawn(command, {
      stdio: ["ignore", writing, writing],
      env: { ...process.env, ...env },
      cwd: "/",
      detached: true,
    });
    const outcome = child.exited.then((status: number): Outcome => {
      const signal = child.signalCode;
      if (!signal) return { status, waitStatus: status << 8, output: output.finish() };
      const waitStatus = typeof signal === "number" ? signal : constants.signals[signal];
      return { status: CheckerStatus.killed, waitStatus, output: output.finish() };
    });
    return { outcome, kill: (): void => killGroup(child.pid) };
  } catch (error) {
    output.finish();
    throw error;
  } finally {
    closeSync(writing);
  }
}

export function startProgram(command: string[], env: Record<string, string>): Program {
  try {
    return spawn(command, env);
  } catch (error) {
    const output = `cannot start it: ${causeOf(error)}`;
    const outcome = { status: NOT_STARTED, waitStatus: NOT_STARTED << 8, output };
    return { outcome: Promise.resolve(outcome), kill: (): void => {} };
  }
}

/** The end of a line that starts with the program. */
export function describeFailure({ status, waitStatus, output }: Outcome): string {
  const how = status < 0 ? `was ended by signal ${waitStatus}` : `failed with status ${status}`;
  const said =
    output === "" ? "and printed nothing" : `and printed: ${output.replace(/\s*\n\s*/g, " | ")}`;
  const hint = `; if our unit's confinement is the cause, lift it with a drop-in ("systemctl edit ${PROGRAM}"), as server.md shows`;
  return `${how} ${said}${isConfined && CONFINEMENT.test(output) ? hint : ""}`;
}
