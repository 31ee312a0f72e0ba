import { mkdirSync } from "node:fs";
import { resolve } from "node:path";

export const PROJECT = resolve(import.meta.dir, "../..");
/** Debian roots, keys and disks that are slow to make. Every host sees CACHE/shared as /shared. */
export const CACHE = process.env.MANDOS_UNLOCK_CACHE ?? "/var/cache/mandos-unlock-test";
export const SHARED = `${CACHE}/shared`;
/** The binary under test, as hosts see it. */
export const BINARY = "/project/dist/mandos-unlock";

export const SECRET = "correct horse battery staple";

mkdirSync(SHARED, { recursive: true });

const memos = new Map<string, Promise<unknown>>();

/** Runs `make` once for each key, however many tests ask at the same time. */
export function once<T>(key: string, make: () => Promise<T>) {
  if (!memos.has(key)) memos.set(key, make());
  return memos.get(key) as Promise<T>;
}

export const digest = (data: string | Uint8Array) =>
  new Bun.CryptoHasher("sha256").update(data).digest("hex").slice(0, 16);
