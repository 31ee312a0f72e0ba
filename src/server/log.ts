/** Log lines go to the journal under systemd, and otherwise to syslog and stderr. */
import { fstatSync } from "node:fs";
import { writeAll } from "../base/files";
import { say } from "../base/log";
import { printable } from "../base/text";
import { sendToUnixSocket } from "../linux/sockets";

export const PROGRAM = "mandos-unlock-server";

/** RFC 5424 §6.2.1. NOTICE is for starting and reloading, and passes at every level. */
const SEVERITY = { CRITICAL: 2, ERROR: 3, WARNING: 4, NOTICE: 5, INFO: 6, DEBUG: 7 } as const;
const FACILITY_DAEMON = 3 << 3;
const STRANGER_LINES = 100;
const STRANGER_PERIOD_MS = 10_000;

export type Level = keyof typeof SEVERITY;

let threshold: Level = "WARNING";
let destination: "stderr" | "syslog" | "journal" = "stderr";
let strangerLines = 0;

export function parseLevel(text: string): Level {
  const level = text.toUpperCase();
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

export function log(level: Level, message: string): void {
  const severity = SEVERITY[level];
  if (level !== "NOTICE" && severity > SEVERITY[threshold]) return;
  if (destination !== "journal") say(message);
  try {
    const text = printable(message);
    if (destination === "journal") writeAll(2, Buffer.from(`<${severity}>${text}\n`));
    if (destination === "syslog") {
      const line = `<${FACILITY_DAEMON | severity}>${PROGRAM}[${process.pid}]: ${text}`;
      sendToUnixSocket("/dev/log", Buffer.from(line));
    }
  } catch {
    // A logger that is missing or busy must not keep machines from booting.
  }
}

/** For warnings that anyone on the network can cause, who must not be able to fill the disk. */
export function warnOfStranger(message: string): void {
  if (strangerLines === 0) {
    setTimeout((): void => {
      const hidden = strangerLines - STRANGER_LINES;
      if (hidden > 0) log("WARNING", `${hidden} more connections failed or were turned away`);
      strangerLines = 0;
    }, STRANGER_PERIOD_MS);
  }
  if (++strangerLines <= STRANGER_LINES) log("WARNING", message);
}
