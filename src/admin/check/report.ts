/** A finding as a line for a person. */
import { printable } from "../../base/text";
import { isTerminal } from "../../linux/terminal";
import type { Finding, Status } from "./finding";

const COLOURS: Record<Status, number> = { ok: 32, warning: 33, failed: 31, skipped: 2 };

export function lineOf({ check, subject, status, message, remedy, unproven }: Finding): string {
  const word = (status !== "failed" ? status : unproven ? "UNPROVEN" : "FAILED").padEnd(7);
  const isColourful = isTerminal(1) && !process.env.NO_COLOR && process.env.TERM !== "dumb";
  const text = `${check}${subject && ` ${subject}`}: ${message}${remedy ? ` -> ${remedy}` : ""}`;
  return `${isColourful ? `\x1b[${COLOURS[status]}m${word}\x1b[0m` : word} ${printable(text)}\n`;
}
