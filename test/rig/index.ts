/** What a test file imports. docs/development.md shows the rig at work. */
import { test } from "bun:test";
import { type Lab, withLab } from "./lab";

export { expect } from "bun:test";
export type { Host } from "./host";
export { QUICK } from "./keys";
export type { Lab } from "./lab";
export { BINARY, SECRET } from "./paths";
export { childrenOf, until } from "./process";

/** A test in a lab of its own, run beside others. */
export function labTest(name: string, work: (lab: Lab) => Promise<void>, minutes = 8) {
  test.concurrent(name, () => withLab(work, minutes * 60_000), (minutes + 1) * 60_000);
}

/** A test that runs alone, because work on the other core would add to the CPU time that it counts. */
export function loneLabTest(name: string, work: (lab: Lab) => Promise<void>, minutes = 8) {
  test.serial(name, () => withLab(work, minutes * 60_000), (minutes + 1) * 60_000);
}
