import { test } from "bun:test";
import fc from "fast-check";

/** A fixed seed and few runs, unless `make fuzz` says otherwise. A failure prints its seed. */
export function property<T extends [unknown, ...unknown[]]>(
  name: string,
  arbitraries: { [K in keyof T]: fc.Arbitrary<T[K]> },
  check: (...values: T) => void | Promise<void>,
) {
  const options = {
    seed: Number(process.env.FUZZ_SEED ?? 1),
    numRuns: Number(process.env.FUZZ_RUNS ?? 200),
  };
  const run = async (values: unknown) => void (await check(...(values as T)));
  test(name, () => fc.assert(fc.asyncProperty(fc.tuple(...arbitraries), run), options), 600_000);
}

export const bytes = (maxLength: number, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength, size: "max" }).map((array) => Buffer.from(array));

/** Small changes to a good input reach deeper than random bytes do. */
export const edits = fc.array(
  fc.tuple(fc.constantFrom("set", "flip", "insert", "delete", "cut"), fc.nat(), fc.nat(255)),
  { minLength: 1, maxLength: 4 },
);

export function edited(input: Buffer, changes: [string, number, number][]) {
  const output = [...input];
  for (const [kind, position, value] of changes) {
    const at = position % Math.max(output.length, 1);
    if (kind === "set") output[at] = value;
    if (kind === "flip") output[at] ^= 1 << (value % 8);
    if (kind === "insert") output.splice(at, 0, value);
    if (kind === "delete") output.splice(at, 1);
    if (kind === "cut") output.length = at;
  }
  return Buffer.from(output);
}
