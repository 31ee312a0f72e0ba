/** Decides which volumes to enrol and with which key. It writes nothing. */
import { statSync } from "node:fs";
import { resolve } from "node:path";
import { Exit, explain, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { ANY_VOLUME } from "../../volumes/bundle";
import { type Header, NotLuks, type Slot } from "../../volumes/header";
import { evidenceFor, isRandomKey, randomKey, slotOfKey } from "../enroll/ownership";
import { distinct, firstToOpen } from "../enroll/passphrase";
import { freeSlot } from "../enroll/slot";
import {
  type Dataset,
  type Disk,
  type Encrypted,
  findVolumes,
  isDisk,
  labelOf,
  namedVolume,
  testerOf,
  withoutTwins,
} from "../enroll/volumes";
import { isListed, referenceTo, type SetupRecord, type SlotReference } from "./record";
import type { Keyring } from "./servers";

export interface Plan {
  volumes: Encrypted[];
  /** What the servers are to hold. The keys of `lacking` datasets are still to be added. */
  keys: Keyring;
  isNewKey: boolean;
  /** Disks that need a slot, and datasets whose key we do not have. */
  lacking: Encrypted[];
  /** With the slots that this plan makes old. */
  retiring: SlotReference[];
}

export interface Known {
  /** The secret of an unfinished run. */
  kept: Keyring | undefined;
  served: Keyring[];
}

export const headersOf = (volumes: Encrypted[]): Header[] =>
  volumes.filter(isDisk).map(({ header }: Disk): Header => header);

export const keysFor = ({ name }: Encrypted, rings: Keyring[]): Buffer[] =>
  distinct(
    rings.flatMap((ring: Keyring): Buffer | [] => ring.get(name) ?? ring.get(ANY_VOLUME) ?? []),
  );

/** The name of a block device can change at the next boot. */
export function lastingName({ name, header }: Encrypted): string {
  if (!header) return name;
  return statSync(header.device).isBlockDevice() ? `UUID=${header.uuid}` : resolve(header.device);
}

/** Every volume that may take part, with those that --device names now or has named before. */
export async function gatherVolumes(
  devices: string[],
  record: SetupRecord,
  signal: AbortSignal,
): Promise<Encrypted[]> {
  const inventory = await findVolumes(signal);
  const volumes = [...inventory.volumes];
  for (const { name, fault, isNeeded } of inventory.passed) {
    if (isNeeded) throw new Fatal(`${name}: ${fault.message}`, fault.status, fault.remedy);
    say(`leaving out ${name}: ${explain(fault)}`);
  }
  for (const device of record.devices) {
    try {
      volumes.push(await namedVolume(device, inventory, signal));
    } catch (error) {
      if (!(error instanceof NotLuks)) throw error;
      say(`leaving out ${device}, which is not there; a new key will not open it`);
    }
  }
  for (const device of devices) {
    const volume = await namedVolume(device, inventory, signal);
    volumes.push(volume);
    const lasting = lastingName(volume);
    if (!record.devices.includes(lasting)) record.devices.push(lasting);
  }
  return withoutTwins(volumes, signal);
}

/** A volume that the boot can do without still takes part if a new key would otherwise strand it. */
async function takingPart(
  volumes: Encrypted[],
  served: Keyring[],
  signal: AbortSignal,
): Promise<Encrypted[]> {
  const general = distinct(
    served.flatMap((ring: Keyring): Buffer | [] => ring.get(ANY_VOLUME) ?? []),
  );
  const chosen: Encrypted[] = [];
  for (const volume of volumes) {
    const { header, isNeeded } = volume;
    const isMarked = header?.slots.some(
      (slot: Slot): boolean => evidenceFor(header, slot) === "marked",
    );
    if (isNeeded || isMarked || (await firstToOpen(testerOf(volume), general, signal)))
      chosen.push(volume);
  }
  if (chosen.length > 0) return chosen;
  const remedy = "name a LUKS device or a ZFS encryption root with --device";
  throw new Fatal("no volume was found that asks for a passphrase at boot", Exit.usage, remedy);
}

async function slotsOf(
  ring: Keyring,
  headers: Header[],
  signal: AbortSignal,
): Promise<[Header, Slot][]> {
  const found: [Header, Slot][] = [];
  for (const header of headers) {
    const slot = await slotOfKey(header, ring.get(ANY_VOLUME), signal);
    if (slot) found.push([header, slot]);
  }
  return found;
}

/** The secret to go on with. Its key must be a random one of ours that is not being retired. */
async function presentSecret(
  { kept, served }: Known,
  headers: Header[],
  retiring: SlotReference[],
  signal: AbortSignal,
): Promise<Keyring | undefined> {
  let best: { ring: Keyring; count: number } | undefined;
  for (const ring of kept ? [kept, ...served] : served) {
    const slots = await slotsOf(ring, headers, signal);
    if (slots.some(([header, slot]: [Header, Slot]): boolean => isListed(retiring, header, slot)))
      continue;
    if (ring === kept && isRandomKey(ring.get(ANY_VOLUME) ?? Buffer.alloc(0))) return ring;
    if (slots.length > (best?.count ?? 0)) best = { ring, count: slots.length };
  }
  return best?.ring;
}

/** A slot that only looks like ours is never removed unasked. */
async function provenSlots(
  headers: Header[],
  rings: Keyring[],
  signal: AbortSignal,
): Promise<SlotReference[]> {
  const proven = headers.flatMap((header: Header): [Header, Slot][] =>
    header.slots.flatMap((slot: Slot): [Header, Slot][] =>
      evidenceFor(header, slot) === "marked" ? [[header, slot]] : [],
    ),
  );
  for (const ring of rings) proven.push(...(await slotsOf(ring, headers, signal)));
  return proven.map(([header, slot]: [Header, Slot]): SlotReference => referenceTo(header, slot));
}

export const retiringSlots = (header: Header, retiring: SlotReference[]): Slot[] =>
  header.slots.filter((slot: Slot): boolean => isListed(retiring, header, slot));

async function isOpenedBy(volume: Encrypted, keys: Keyring, signal: AbortSignal): Promise<boolean> {
  if (isDisk(volume) && !keys.has(volume.name))
    return !!(await slotOfKey(volume.header, keys.get(ANY_VOLUME), signal));
  return !!(await firstToOpen(testerOf(volume), keysFor(volume, [keys]), signal));
}

function requireRoom(disk: Disk): void {
  if (disk.onlySlot !== undefined)
    throw new Fatal(
      `/etc/crypttab lets only slot ${disk.onlySlot} open ${labelOf(disk)}, so a new one would not count`,
      Exit.usage,
      "take key-slot= out",
    );
  freeSlot(disk.header);
}

/** A dataset has one key, which is a person's too, so all that we can do is pass it on. */
export function setDatasetKey({ keys, volumes }: Plan, { name }: Dataset, key: Buffer): void {
  // Debian's client can use a lone key.
  const isAlone =
    volumes.length === 1 && [...keys.keys()].every((one: string): boolean => one === ANY_VOLUME);
  keys.set(isAlone ? ANY_VOLUME : name, key);
}

export async function makePlan(
  all: Encrypted[],
  known: Known,
  record: SetupRecord,
  isRotation: boolean,
  signal: AbortSignal,
): Promise<Plan> {
  const volumes = await takingPart(all, known.served, signal);
  const headers = headersOf(volumes);
  if (isRotation && headers.length === 0) {
    const remedy = "run zfs change-key, and then mandos-unlock setup";
    throw new Fatal("a ZFS dataset has one key, which is also yours", Exit.usage, remedy);
  }
  const rings = known.kept ? [known.kept, ...known.served] : known.served;
  const isUnderWay = headers.some(
    (header: Header): boolean => retiringSlots(header, record.retiring).length > 0,
  );
  const isAfresh = isRotation && !isUnderWay;
  const present = isAfresh
    ? undefined
    : await presentSecret(known, headers, record.retiring, signal);
  const isNewKey = !present && headers.length > 0;
  // The keys of other volumes in a bundle stay as they are.
  const keys: Keyring = new Map(present ?? rings[0]);
  const retiring = [...record.retiring, ...(isNewKey ? record.made : [])];
  if (isRotation) {
    const staying = present ? await slotsOf(present, headers, signal) : [];
    const stays = ({ uuid, slot }: SlotReference): boolean =>
      staying.some(
        ([header, { number }]: [Header, Slot]): boolean => header.uuid === uuid && number === slot,
      );
    retiring.push(
      ...(await provenSlots(headers, rings, signal)).filter(
        (one: SlotReference): boolean => !stays(one),
      ),
    );
  }
  if (isNewKey) keys.set(ANY_VOLUME, randomKey());
  const plan: Plan = { volumes, keys, isNewKey, lacking: [], retiring };
  for (const volume of volumes) {
    if (isDisk(volume) && isNewKey) keys.delete(volume.name);
    if (await isOpenedBy(volume, keys, signal)) continue;
    if (isDisk(volume)) {
      keys.delete(volume.name);
      if (await isOpenedBy(volume, keys, signal)) continue;
      requireRoom(volume);
    } else {
      const held = await firstToOpen(testerOf(volume), keysFor(volume, rings), signal);
      if (held) {
        setDatasetKey(plan, volume, held.key);
        continue;
      }
    }
    plan.lacking.push(volume);
  }
  return plan;
}
