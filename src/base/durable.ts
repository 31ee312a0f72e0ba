/** Writing that a power cut cannot leave half done. */
import { closeSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";

/** Replaces a file whole and durably, with one that only its owner can read. */
export function replaceFile(folder: string, name: string, bytes: Buffer | string): void {
  const draft = join(folder, ".new");
  rmSync(draft, { force: true });
  try {
    writeFileSync(draft, bytes, { flag: "wx", mode: 0o600 });
    syncPath(draft);
    renameSync(draft, join(folder, name));
  } finally {
    rmSync(draft, { force: true });
  }
  syncPath(folder);
}

export function syncPath(path: string): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
