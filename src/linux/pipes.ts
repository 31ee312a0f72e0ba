import { closeSync } from "node:fs";
import { writeAll } from "../base/files";
import { checked, libc } from "./libc";

/** Returns the reading end of a pipe that holds `bytes`, at most 4 KiB of them, and then ends. */
export function pipeHolding(bytes: Buffer): number {
  const CLOSE_ON_EXEC = 0x80000;
  const ends = Buffer.alloc(8);
  checked(libc.pipe2(ends, CLOSE_ON_EXEC));
  writeAll(ends.readInt32LE(4), bytes);
  closeSync(ends.readInt32LE(4));
  return ends.readInt32LE(0);
}
