/** Shows a plan, and gets the yes and the passphrases for it before anything is written. */
import { Exit, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import type { Slot } from "../../volumes/header";
import { firstToOpen, type Passphrases } from "../enroll/passphrase";
import { askYes } from "../enroll/questions";
import { freeSlot } from "../enroll/slot";
import { type Disk, isDisk, labelOf, testerOf } from "../enroll/volumes";
import { keysFor, type Plan, retiringSlots, setDatasetKey } from "./plan";
import type { Keyring } from "./servers";

export function stepsOf({ volumes, lacking, retiring }: Plan): string[] {
  const steps: string[] = [];
  for (const volume of volumes) {
    const label = labelOf(volume);
    if (lacking.includes(volume)) {
      steps.push(
        isDisk(volume)
          ? `add a random key to slot ${freeSlot(volume.header)} of ${label}`
          : `enrol the passphrase of ${label} itself, as a dataset has only one key`,
      );
    }
    const old = isDisk(volume) ? retiringSlots(volume.header, retiring) : [];
    const numbers = old.map(({ number }: Slot): number => number).join(", ");
    if (old.length > 0)
      steps.push(
        `remove our old slot${old.length > 1 ? "s" : ""} ${numbers} of ${label}, once every server has the new key`,
      );
  }
  return steps;
}

export async function confirm(
  steps: string[],
  isConfirmed: boolean,
  signal: AbortSignal,
): Promise<void> {
  for (const step of steps) say(`to do: ${step}`);
  const answer = isConfirmed || (await askYes("Go on?", signal));
  if (answer === undefined)
    throw new Fatal("there is nobody to ask, so nothing was changed", Exit.usage, "add --yes");
  if (!answer) throw new Fatal("nothing was changed");
}

/** Completes the plan's keys. A secret that a server holds saves a person from typing. */
export async function gatherPassphrases(
  plan: Plan,
  passphrases: Passphrases,
  served: Keyring[],
  signal: AbortSignal,
): Promise<Map<Disk, Buffer>> {
  const found = new Map<Disk, Buffer>();
  for (const volume of plan.lacking) {
    const tester = testerOf(volume);
    const held = passphrases.isFromFile ? [] : keysFor(volume, served);
    const { key } =
      (await firstToOpen(tester, held, signal)) ?? (await passphrases.for(tester, signal));
    if (isDisk(volume)) found.set(volume, key);
    else setDatasetKey(plan, volume, key);
  }
  return found;
}
