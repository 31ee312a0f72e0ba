/** What `enroll` does on this machine's volumes. */
import { Exit, explain, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { shellWord } from "../../base/text";
import { readHeader } from "../../volumes/header";
import { opensSlot } from "./ownership";
import { firstToOpen, spellings } from "./passphrase";
import { addKey, freeSlot, type NewKey, removeSlot } from "./slot";
import {
  chosenVolumes,
  type Disk,
  type Encrypted,
  isDisk,
  labelOf,
  type Passed,
  testerOf,
} from "./volumes";

export async function disksToEnrol(devices: string[], signal: AbortSignal): Promise<Disk[]> {
  if (devices.length === 0) return [];
  const { volumes } = await chosenVolumes(devices, signal);
  return volumes.map((volume: Encrypted): Disk => {
    if (!isDisk(volume)) {
      const remedy = `use --volume ${volume.name}=FILE`;
      throw new Fatal(`${labelOf(volume)} has no key slots`, Exit.usage, remedy);
    }
    freeSlot(volume.header);
    return volume;
  });
}

/** Why a typed passphrase must be wrong. Undefined if it opens a volume, or none can be tested. */
export async function objectionTo(key: Buffer, signal: AbortSignal): Promise<string | undefined> {
  const { volumes, passed } = await chosenVolumes([], signal);
  const rejecting: Encrypted[] = [];
  let hasOpened = false;
  for (const volume of volumes) {
    const { verdict } = await testerOf(volume).test(key, signal);
    signal.throwIfAborted();
    if (verdict === "opens") say(`the passphrase opens ${labelOf(volume)}`);
    else if (verdict === "rejected") rejecting.push(volume);
    hasOpened ||= verdict === "opens";
  }
  if (!hasOpened && rejecting.length > 0)
    return `that passphrase does not open ${rejecting.map(labelOf).join(" or ")}`;
  for (const volume of rejecting)
    if (volume.isNeeded) say(`warning: it does not open ${labelOf(volume)}, which a boot needs`);
  if (!hasOpened) {
    const why = passed.map(({ fault }: Passed): string => explain(fault))[0];
    say(`warning: the passphrase was not tested: ${why ?? "no encrypted volume is known here"}`);
  }
  return undefined;
}

const removal = (device: string, slot: number): string =>
  `cryptsetup luksKillSlot ${shellWord(device)} ${slot}`;

async function takeBack(device: string, slot: number, key: Buffer): Promise<void> {
  try {
    // It may never have been written, or by someone else.
    if (!(await opensSlot(device, slot, key))) return;
    await removeSlot(device, slot, undefined);
    say(`took slot ${slot} of ${device} back`);
  } catch (error) {
    say(`${explain(error)}; its key is lost, so remove it with: ${removal(device, slot)}`);
  }
}

/** Adds the key to each disk and runs `finish`. If any of that fails, the slots are taken back. */
export async function withNewSlots(
  disks: Disk[],
  newKey: NewKey,
  passfile: Buffer | undefined,
  finish: () => void,
  signal: AbortSignal,
): Promise<void> {
  const added: [device: string, slot: number][] = [];
  const meanings = passfile ? spellings(passfile) : [];
  try {
    for (const disk of disks) {
      const header = await readHeader(disk.header.device);
      const meant =
        meanings.length > 1 ? await firstToOpen(testerOf(disk), meanings, signal) : undefined;
      const slot = freeSlot(header);
      added.push([header.device, slot]);
      await addKey(header, slot, newKey, meant?.key ?? passfile, signal);
    }
    finish();
  } catch (error) {
    for (const [device, slot] of added) await takeBack(device, slot, newKey.key);
    throw error;
  }
  for (const [device, slot] of added)
    say(`slot ${slot} opens ${device}; to take it away again: ${removal(device, slot)}`);
}
