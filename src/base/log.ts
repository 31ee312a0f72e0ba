import { writeAll } from "./files";
import { printable } from "./text";

let debugging = false;
let program = "mandos-unlock";

export function setDebug(on: boolean): void {
  debugging = on;
}

export function isDebugging(): boolean {
  return debugging;
}

export function setProgramName(name: string): void {
  program = name;
}

/** Takes a line without its end. */
export type Outlet = (line: string) => void;

let outlet: Outlet = (line: string): void => writeAll(2, Buffer.from(`${line}\n`));

export function setOutlet(other: Outlet): void {
  outlet = other;
}

function put(line: string): void {
  try {
    outlet(printable(line));
  } catch {
    // There is nowhere left to report it.
  }
}

/** Writes one line to stderr. A console that has gone away must not stop the unlock. */
export function say(message: string): void {
  put(`${program}: ${message}`);
}

/** A line that a person is to copy. */
export function sayCommand(command: string): void {
  put(`    ${command}`);
}

export function debug(message: string): void {
  if (debugging) say(`[${(performance.now() / 1000).toFixed(3)}] ${message}`);
}

/** Writes a command's result to stdout. */
export function print(text: string): void {
  writeAll(1, Buffer.from(text));
}

/** All in ASCII, so that no character from the network can act on a terminal. */
export function printJson(value: unknown, indent: number = 2): void {
  const escaped = (character: string): string =>
    `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  print(`${JSON.stringify(value, undefined, indent).replace(/[^\n -~]/g, escaped)}\n`);
}
