/** Removes our slots, once a person has shown that they can do without them. */
import { existsSync } from "node:fs";
import { Exit, explain, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { shellWord } from "../../base/text";
import { type KeyFiles, readKeyFiles } from "../../keys/files";
import { PluginRunnerSettings } from "../../settings/plugin-runner";
import { type Entry, overlay, resolve } from "../../settings/table";
import { ANY_VOLUME } from "../../volumes/bundle";
import { type Header, requireWritable, type Slot } from "../../volumes/header";
import { readKeyFile } from "../check/trial";
import { ownKeyIds } from "../enroll/keys";
import {
  type Evidence,
  evidenceFor,
  isRandomKey,
  mayBeOurs,
  opensSlot,
  slotOfKey,
} from "../enroll/ownership";
import { Passphrases } from "../enroll/passphrase";
import { machineName, sectionName } from "../enroll/section";
import { dropEmptyTokens, removeSlot } from "../enroll/slot";
import {
  chosenVolumes,
  type Disk,
  type Encrypted,
  isDisk,
  labelOf,
  testerOf,
} from "../enroll/volumes";
import { hostEntries } from "../image/plan";
import { gatherVolumes, lastingName } from "./gathering";
import { headersOf } from "./plan";
import {
  deleteRecord,
  emptyRecord,
  isListed,
  readRecord,
  type SetupRecord,
  type SlotReference,
  saveRecord,
} from "./record";
import { type Answer, askServers, DEFAULT_TIMEOUT_S } from "./servers";
import { isSameMachine } from "./wishes";
import { dropSections, isRoot, takeLock } from "./workspace";

export interface Leaving {
  devices: string[];
  passfiles: string[];
  /** Numbers that a person vouches for. */
  slots: number[];
  flags: Entry[];
}

interface Removal {
  disk: Disk;
  ours: Slot[];
  /** They look like ours, and like some other programs'. */
  doubtful: Slot[];
  passphrase: Buffer;
}

const numbersOf = (slots: Slot[]): string =>
  `slot${slots.length === 1 ? "" : "s"} ${slots.map(({ number }: Slot): number => number).join(", ")}`;

/** The general keys that the servers hold. Empty when there are no keys to ask with. */
async function servedKeys(stored: Entry[], signal: AbortSignal): Promise<Buffer[]> {
  let files: KeyFiles;
  try {
    files = readKeyFiles(resolve(stored).keys);
  } catch {
    return [];
  }
  say("a slot has no mark, so we ask the servers whether its key is theirs");
  const answers = await askServers(stored, files, DEFAULT_TIMEOUT_S, signal).catch(
    (error: unknown): Answer[] => {
      signal.throwIfAborted();
      say(`cannot ask them: ${explain(error)}`);
      return [];
    },
  );
  return answers.flatMap(({ keys }: Answer): Buffer | [] => keys?.get(ANY_VOLUME) ?? []);
}

async function isOfKeyFile(
  { entry, header }: Disk,
  { number }: Slot,
  signal: AbortSignal,
): Promise<boolean> {
  for (const path of entry ? [entry.key, `/etc/cryptsetup-keys.d/${entry.name}.key`] : []) {
    if (!path.startsWith("/") || !existsSync(path)) continue;
    if (await opensSlot(header.device, number, readKeyFile(path, entry?.options), signal))
      return true;
  }
  return false;
}

/** Throws unless a passphrase opens a slot that will stay. Returns undefined if none can be ours. */
async function planRemoval(
  disk: Disk,
  evidenceOf: (slot: Slot) => Evidence | undefined,
  passphrases: Passphrases,
  served: () => Promise<Buffer[]>,
  signal: AbortSignal,
): Promise<Removal | undefined> {
  const { header } = disk;
  const label = labelOf(disk);
  const isSure = (slot: Slot): boolean => evidenceOf(slot) === "marked";
  const candidates: Slot[] = [];
  for (const slot of header.slots) {
    const evidence = evidenceOf(slot);
    if (evidence === "foreign")
      say(`${label}: slot ${slot.number} is another machine's, and stays unless --slot names it`);
    else if (isSure(slot) || (evidence && !(await isOfKeyFile(disk, slot, signal))))
      candidates.push(slot);
  }
  if (candidates.length === 0) return undefined;
  requireWritable(header);
  say(`${label}: ${numbersOf(candidates)} may be ours; a passphrase must open another`);
  const { key, slot: opened } = await passphrases.for(testerOf(disk), signal);
  const kept = header.slots.find(({ number }: Slot): boolean => number === opened);
  const refusal = (cause: string, remedy: string): Fatal =>
    new Fatal(`${cause}, so nothing was removed`, Exit.usage, remedy);
  if (!kept?.isBound || isSure(kept) || (isRandomKey(key) && mayBeOurs(header, kept)))
    throw refusal(
      `that opens slot ${opened} of ${label}, which is ${kept?.isBound ? "ours" : "not for its data"}`,
      "give a person's passphrase, or add one with cryptsetup luksAddKey",
    );
  if (disk.onlySlot !== undefined && Number(disk.onlySlot) !== opened)
    throw refusal(
      `/etc/crypttab lets only slot ${disk.onlySlot} open ${label}`,
      "take key-slot= out",
    );
  const others = candidates.filter((slot: Slot): boolean => slot !== kept);
  const doubtful = new Set(others.filter((slot: Slot): boolean => evidenceOf(slot) === "possible"));
  for (const secret of doubtful.size > 0 ? await served() : []) {
    const slot = await slotOfKey(header, secret, signal);
    if (slot) doubtful.delete(slot);
  }
  const ours = others.filter((slot: Slot): boolean => !doubtful.has(slot));
  return { disk, ours, doubtful: [...doubtful], passphrase: key };
}

/** So that no later `setup` takes up a key or a device that has been given up. */
function forget(record: SetupRecord, volumes: Encrypted[], isAll: boolean): void {
  const uuids = headersOf(volumes).map(({ uuid }: Header): string => uuid);
  const stays = ({ uuid }: SlotReference): boolean => !uuids.includes(uuid);
  if (!isAll && [...record.made, ...record.retiring].every(stays)) return;
  dropSections();
  const [made, retiring] = [record.made.filter(stays), record.retiring.filter(stays)];
  const names = volumes.map(lastingName);
  const devices = record.devices.filter((one: string): boolean => !names.includes(one));
  if (made.length + retiring.length === 0) deleteRecord();
  else saveRecord({ ...record, made, retiring, devices });
}

export async function unenroll(leaving: Leaving, signal: AbortSignal): Promise<number> {
  const isAll = leaving.devices.length === 0;
  // Anyone may work on an image file of their own.
  if (isAll || isRoot()) await takeLock(signal);
  const passphrases = new Passphrases(leaving.passfiles);
  const record = isRoot() ? readRecord() : emptyRecord();
  const volumes = isAll
    ? await gatherVolumes([], record, signal)
    : (await chosenVolumes(leaving.devices, signal)).volumes;
  if (volumes.length === 0)
    throw new Fatal("no encrypted volume was found", Exit.usage, "name one with --device");
  const stored = overlay(hostEntries(PluginRunnerSettings.read()), leaving.flags);
  const keyIds = await ownKeyIds(resolve(stored).keys);
  const recorded = [...record.made, ...record.retiring];
  let asked: Promise<Buffer[]> | undefined;
  const served = (): Promise<Buffer[]> => (asked ??= servedKeys(stored, signal));
  const removals: Removal[] = [];
  for (const disk of volumes.filter(isDisk)) {
    const { header } = disk;
    for (const number of leaving.slots)
      if (
        !header.slots.some(
          (slot: Slot): boolean => slot.number === number && mayBeOurs(header, slot),
        )
      )
        throw new Fatal(
          `--slot ${number}: ${labelOf(disk)} has no such slot that we could have made`,
          Exit.usage,
        );
    const evidenceOf = (slot: Slot): Evidence | undefined =>
      leaving.slots.includes(slot.number) || isListed(recorded, header, slot)
        ? "marked"
        : evidenceFor(header, slot, keyIds);
    const removal = await planRemoval(disk, evidenceOf, passphrases, served, signal);
    if (removal) removals.push(removal);
    if (!removal?.ours.length && !removal?.doubtful.length)
      say(`${labelOf(disk)} has no slot of ours`);
  }

  let isCertain = true;
  for (const { disk, ours, doubtful, passphrase } of removals) {
    const { device } = disk.header;
    for (const { number } of ours) {
      signal.throwIfAborted();
      await removeSlot(device, number, passphrase);
      say(`removed slot ${number} of ${device}`);
    }
    if (doubtful.length === 0) continue;
    say(
      `kept ${numbersOf(doubtful)} of ${device}: nothing shows that it is ours; if enroll made it, add --device ${shellWord(device)} --slot ${doubtful[0]?.number}`,
    );
    isCertain &&= ours.length > 0 || (await served()).length > 0;
  }
  for (const { device } of headersOf(volumes)) await dropEmptyTokens(device);
  if (isRoot()) forget(record, volumes, isAll);
  for (const volume of volumes)
    if (!isDisk(volume) && volume.isNeeded)
      say(
        `${labelOf(volume)} has no slots, and a server may hold its passphrase: change that with zfs change-key`,
      );
  const seen = headersOf(volumes).map(({ uuid }: Header): string => uuid);
  for (const { uuid, slot } of isAll ? recorded : []) {
    if (seen.includes(uuid)) continue;
    say(
      `slot ${slot} of UUID=${uuid} is ours too, but that is not here; attach it, and run this again`,
    );
    isCertain = false;
  }
  if (isAll && isCertain) {
    const name = sectionName(record.name ?? (await machineName()));
    if (!isSameMachine(record))
      say(
        `warning: this machine has been renamed or cloned; if it is a clone, [${name}] is the original's, so skip the next step`,
      );
    say(
      `next: on each server, run mandos-unlock-server remove ${name}, or on Debian's delete [${name}] from clients.conf`,
    );
    say("then, here: apt purge mandos-unlock, or make uninstall; and rebuild the images");
  }
  return isCertain ? Exit.ok : Exit.failure;
}
