/** Log lines go to the journal under systemd, and otherwise to syslog and stderr. */
import { fstatSync } from "node:fs";
import { codeOf } from "../base/errors";
import { writeAll } from "../base/files";
import { say } from "../base/log";
import { printable } from "../base/text";
import { sendToUnixSocket } from "../linux/sockets";

export const PROGRAM = "mandos-unlock-server";

/** RFC 5424 §6.2.1. NOTICE is for starting and reloading, and passes at every level. */
const SEVERITY = { CRITICAL: 2, ERROR: 3, WARNING: 4, NOTICE: 5, INFO: 6, DEBUG: 7 } as const;
/** Python's other names for them. */
const ALIASES: Record<string, Level> = { FATAL: "CRITICAL", WARN: "WARNING", NOTSET: "DEBUG" };
const FACILITY_DAEMON = 3 << 3;
const LINES_PER_PERIOD = 100;
const PERIOD_MS = 10_000;
const MAX_BACKLOG = 100_000;
const BACKLOG_RETRY_MS = 10;

export type Level = keyof typeof SEVERITY;

let threshold: Level = "WARNING";
let destination: "stderr" | "syslog" | "journal" = "stderr";
/** /dev/log holds as few as ten lines, and a crowd of clients makes a thousand at once. */
const backlog: string[] = [];

export function parseLevel(text: string): Level {
  const level = ALIASES[text.toUpperCase()] ?? text.toUpperCase();
  if (Object.hasOwn(SEVERITY, level)) return level as Level;
  throw new Error("it must be CRITICAL, ERROR, WARNING, INFO or DEBUG");
}

export function setLevel(level: Level): void {
  threshold = level;
}

/** Until this is called, lines go to stderr alone. */
export function openSystemLog(): void {
  const { dev, ino } = fstatSync(2);
  destination = process.env.JOURNAL_STREAM === `${dev}:${ino}` ? "journal" : "syslog";
}

/** A logger that is missing or busy must not keep machines from booting. */
function sendBacklog(): void {
  for (let line = backlog[0]; line !== undefined; backlog.shift(), line = backlog[0]) {
    try {
      sendToUnixSocket("/dev/log", Buffer.from(line));
    } catch (error) {
      if (!["EAGAIN", "EWOULDBLOCK"].includes(codeOf(error))) continue;
      setTimeout(sendBacklog, BACKLOG_RETRY_MS);
      return;
    }
  }
}

/** `importance` decides whether the line is shown, and `level` how the system log files it. */
export function log(level: Level, message: string, importance: Level = level): void {
  if (importance !== "NOTICE" && SEVERITY[importance] > SEVERITY[threshold]) return;
  if (destination !== "journal") say(message);
  const [severity, text] = [SEVERITY[level], printable(message)];
  if (destination === "syslog" && backlog.length < MAX_BACKLOG) {
    const line = `<${FACILITY_DAEMON | severity}>${PROGRAM}[${process.pid}]: ${text}`;
    if (backlog.push(line) === 1) sendBacklog();
  }
  try {
    if (destination === "journal") writeAll(2, Buffer.from(`<${severity}>${text}\n`));
  } catch {
    // There is nowhere left to report it.
  }
}

/** Keeps one source of lines from filling the disk, without touching the others. */
export class Throttle {
  readonly #summary: (count: number) => string;
  #lines = 0;

  constructor(summary: (count: number) => string) {
    this.#summary = summary;
  }

  admits(): boolean {
    if (this.#lines === 0) setTimeout((): void => this.#endPeriod(), PERIOD_MS);
    return ++this.#lines <= LINES_PER_PERIOD;
  }

  #endPeriod(): void {
    const hidden = this.#lines - LINES_PER_PERIOD;
    if (hidden > 0) log("WARNING", this.#summary(hidden));
    this.#lines = 0;
  }
}

const strangers = new Throttle(
  (count: number): string => `${count} more connections failed or were turned away`,
);

/** For warnings that anyone on the network can cause. */
export function warnOfStranger(message: string): void {
  if (backlog.length < LINES_PER_PERIOD && strangers.admits()) log("WARNING", message);
}
