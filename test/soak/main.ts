/** `make soak`. Usage: main.ts FIRST-SEED COUNT [PATTERN] */
import { withLab } from "../rig/lab";
import { describe, recipeOf } from "./recipe";
import { checkAndBoot } from "./trial";

/** A guest at its prompt uses little of a core. */
const SIDE_BY_SIDE = navigator.hardwareConcurrency + 1;
const [first, count] = process.argv.slice(2, 4).map(Number);
if (!Number.isInteger(first) || !(count > 0)) throw new Error("SEED and MACHINES must be numbers");

const tally = {
  "check passed, and it booted unattended": 0,
  "check failed, and it needed a person": 0,
  "check failed, yet it booted unattended": 0,
  "FAULT: check passed, and it needed a person": 0,
  "FAULT: a typed passphrase did not boot it": 0,
  "FAULT: the trial broke down": 0,
};

async function judge(seed: number): Promise<[keyof typeof tally, string]> {
  try {
    const result = await withLab((lab) => checkAndBoot(lab, recipeOf(seed)));
    const { status, report, ending } = result;
    const all = `${report}${result.console.slice(-4000)}`;
    const objections = report.match(/^(FAILED|UNPROVEN).*/gm)?.join("\n") ?? "";
    if (ending === "stranded") return ["FAULT: a typed passphrase did not boot it", all];
    if (status > 1) return ["FAULT: the trial broke down", all];
    if (ending === "typed" && status === 0)
      return ["FAULT: check passed, and it needed a person", all];
    if (ending === "typed") return ["check failed, and it needed a person", objections];
    if (status === 0) return ["check passed, and it booted unattended", ""];
    return ["check failed, yet it booted unattended", objections];
  } catch (error) {
    return ["FAULT: the trial broke down", String(error)];
  }
}

const pattern = new RegExp(process.argv[4] ?? "");
const seeds = Array.from({ length: 100_000 }, (_, index) => first + index)
  .values()
  .filter((seed) => pattern.test(describe(recipeOf(seed))))
  .take(count);
await Promise.all(
  Array.from({ length: SIDE_BY_SIDE }, async () => {
    for (const seed of seeds) {
      const [outcome, details] = await judge(seed);
      tally[outcome]++;
      console.log(`SEED=${seed} ${outcome}\n    ${describe(recipeOf(seed))}`);
      if (details) console.log(details.replace(/^/gm, "        "));
    }
  }),
);
const rows = Object.entries(tally);
for (const [outcome, machines] of rows) console.log(`${String(machines).padStart(4)} ${outcome}`);
process.exit(rows.some(([outcome, machines]) => outcome.startsWith("FAULT") && machines) ? 1 : 0);
