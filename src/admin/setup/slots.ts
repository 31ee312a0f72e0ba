/** The steps of `setup` that write to a LUKS header. Each can be repeated. */
import { Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { shellWord } from "../../base/text";
import { ANY_VOLUME } from "../../volumes/bundle";
import { readHeader } from "../../volumes/header";
import { evidenceFor, slotOfKey } from "../enroll/ownership";
import { firstToOpen } from "../enroll/passphrase";
import { addKey, dropEmptyTokens, freeSlot, markSlot, removeSlot } from "../enroll/slot";
import { type Disk, isDisk, testerOf } from "../enroll/volumes";
import { headersOf, keysFor, type Plan, retiringSlots } from "./plan";
import { isListed, referenceTo, type SetupRecord, saveRecord, settled } from "./record";
import type { Keyring } from "./servers";

async function reread(plan: Plan, record: SetupRecord): Promise<void> {
  for (const disk of plan.volumes.filter(isDisk))
    disk.header = await readHeader(disk.header.device);
  record.made = settled(record.made, headersOf(plan.volumes));
  record.retiring = settled(record.retiring, headersOf(plan.volumes));
  saveRecord(record);
}

/** `passphrases` has one for each disk that lacks a slot. */
export async function fillSlots(
  plan: Plan,
  passphrases: Map<Disk, Buffer>,
  record: SetupRecord,
  signal: AbortSignal,
): Promise<void> {
  const key = plan.keys.get(ANY_VOLUME);
  const { keyId = "" } = record;
  for (const disk of plan.volumes.filter(isDisk)) {
    // A person may have taken their time to answer.
    const header = await readHeader(disk.header.device);
    const passphrase = passphrases.get(disk);
    const slot = await slotOfKey(header, key, signal);
    if (slot) {
      await markSlot(header.device, slot.number, keyId);
      record.made.push(referenceTo(header, slot));
    } else if (key && passphrase) {
      const number = freeSlot(header);
      record.made.push({ uuid: header.uuid, slot: number });
      saveRecord(record);
      await addKey(header, number, { key, keyId }, passphrase, signal).catch(
        async (error: unknown): Promise<never> => {
          await reread(plan, record);
          throw error;
        },
      );
    }
    await dropEmptyTokens(header.device);
  }
  await reread(plan, record);
}

/** To be called once every server has been shown to hold the plan's keys. */
export async function retireSlots(
  plan: Plan,
  record: SetupRecord,
  signal: AbortSignal,
): Promise<void> {
  const key = plan.keys.get(ANY_VOLUME);
  await reread(plan, record);
  for (const { header } of plan.volumes.filter(isDisk)) {
    const old = retiringSlots(header, record.retiring);
    if (old.length === 0) continue;
    const present = await slotOfKey(header, key, signal);
    if (!present || old.includes(present))
      throw new Fatal(
        `the servers' secret opens no new slot of ${header.device}, so the old one stays`,
      );
    for (const { number } of old) {
      signal.throwIfAborted();
      await removeSlot(header.device, number, key);
      say(`removed the old slot ${number} of ${header.device}`);
    }
  }
  await reread(plan, record);
}

/** After a rotation: the slots that may hold an earlier key of ours, which no server has shown. */
export function sayLeftovers(plan: Plan, { made, keyId = "" }: SetupRecord): void {
  for (const header of headersOf(plan.volumes)) {
    for (const slot of header.slots) {
      const evidence = evidenceFor(header, slot, [keyId]);
      if (isListed(made, header, slot) || !evidence || evidence === "foreign") continue;
      const removal = `cryptsetup luksKillSlot ${shellWord(header.device)} ${slot.number}`;
      say(
        `slot ${slot.number} of ${header.device} stays, as no server's secret opened it; if an earlier enroll made it, run: ${removal}`,
      );
    }
  }
}

/** A secret that a server held may be a person's passphrase, whose slot is not ours to remove. */
export async function warnOfOutliving(
  plan: Plan,
  served: Keyring[],
  signal: AbortSignal,
): Promise<void> {
  for (const disk of plan.volumes.filter(isDisk)) {
    for (const key of keysFor(disk, served)) {
      if (keysFor(disk, [plan.keys])[0]?.equals(key) || (await slotOfKey(disk.header, key, signal)))
        continue;
      const { slot } = (await firstToOpen(testerOf(disk), [key], signal)) ?? {};
      if (slot !== undefined)
        say(
          `warning: the servers' earlier secret opens slot ${slot} of ${disk.header.device}, which we did not make and will not remove; change it with cryptsetup luksChangeKey, or remove it`,
        );
    }
  }
}
