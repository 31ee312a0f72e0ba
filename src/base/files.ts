import { closeSync, openSync, readdirSync, readFileSync, readSync, writeSync } from "node:fs";
import { codeOf } from "./errors";
import { mebibytes } from "./text";

/** Reads a file that the user named. The limit makes a wrong path, such as a disk, fail quickly. */
export function readLimited(path: string | number, limit: number = 2 ** 20): Buffer {
  const fd = typeof path === "number" ? path : openSync(path, "r");
  try {
    const chunks: Buffer[] = [];
    for (let total = 0; total <= limit; ) {
      const chunk = Buffer.alloc(total === 0 ? 16384 : 262144);
      const count = readSync(fd, chunk, 0, chunk.length, null);
      if (count === 0) return Buffer.concat(chunks);
      chunks.push(chunk.subarray(0, count));
      total += count;
    }
    throw new Error(`it is larger than the limit of ${mebibytes(limit)}`);
  } finally {
    if (fd !== path) closeSync(fd);
  }
}

/** For /proc and /sys, where a file may vanish at any moment. */
export function readIfPresent(path: string): string | undefined {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return undefined;
  }
}

export function listIfPresent(directory: string): string[] {
  try {
    return readdirSync(directory).sort();
  } catch {
    return [];
  }
}

/** Writes every byte before it returns, also to a descriptor that someone made non-blocking. */
export function writeAll(
  fd: number,
  bytes: Buffer,
  patienceMs: number = Number.POSITIVE_INFINITY,
): void {
  const deadline = performance.now() + patienceMs;
  for (let offset = 0; offset < bytes.length; ) {
    try {
      offset += writeSync(fd, bytes, offset, bytes.length - offset);
    } catch (error) {
      const isBusy = codeOf(error) === "EAGAIN" || codeOf(error) === "EINTR";
      if (!isBusy || performance.now() > deadline) throw error;
      Bun.sleepSync(1);
    }
  }
}
