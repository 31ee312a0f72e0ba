/** Decides which volumes to enrol and with which key. It writes nothing. */
import { Exit, Fatal } from "../../base/errors";
import { ANY_VOLUME } from "../../volumes/bundle";
import type { Header, Slot } from "../../volumes/header";
import { isOwnedBy, isRandomKey, randomKey, slotOfKey } from "../enroll/ownership";
import { distinct, firstToOpen } from "../enroll/passphrase";
import { freeSlot } from "../enroll/slot";
import {
  type Dataset,
  type Disk,
  type Encrypted,
  isDisk,
  labelOf,
  testerOf,
} from "../enroll/volumes";
import { isListed, referenceTo, type SetupRecord, type SlotReference } from "./record";
import type { Keyring } from "./servers";

export interface Plan {
  volumes: Encrypted[];
  /** What the servers are to hold. The keys of `lacking` datasets are still to be added. */
  keys: Keyring;
  isNewKey: boolean;
  /** It finishes an earlier rotation. */
  isUnderWay: boolean;
  /** Disks that need a slot, and datasets whose key we do not have. */
  lacking: Encrypted[];
  /** With the slots that this plan makes old. */
  retiring: SlotReference[];
}

export interface Known {
  /** The secret of an unfinished run. */
  kept: Keyring | undefined;
  served: Keyring[];
  /** This machine's, now and earlier. */
  keyIds: string[];
}

/** "asked" finishes a rotation that is under way. "forced" starts another even then, if it can. */
export type Rotation = "no" | "asked" | "forced";

export const headersOf = (volumes: Encrypted[]): Header[] =>
  volumes.filter(isDisk).map(({ header }: Disk): Header => header);

export const keysFor = ({ name }: Encrypted, rings: Keyring[]): Buffer[] =>
  distinct(
    rings.flatMap((ring: Keyring): Buffer | [] => ring.get(name) ?? ring.get(ANY_VOLUME) ?? []),
  );

/** A volume that the boot can do without still takes part if a new key would otherwise strand it. */
async function takingPart(
  volumes: Encrypted[],
  { served, keyIds }: Known,
  { made, retiring }: SetupRecord,
  signal: AbortSignal,
): Promise<Encrypted[]> {
  const general = distinct(
    served.flatMap((ring: Keyring): Buffer | [] => ring.get(ANY_VOLUME) ?? []),
  );
  const chosen: Encrypted[] = [];
  for (const volume of volumes) {
    const { header, isNeeded } = volume;
    const isMarked = header?.slots.some(
      (slot: Slot): boolean =>
        isOwnedBy(keyIds, header, slot) || isListed([...made, ...retiring], header, slot),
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
  { made, retiring }: SetupRecord,
  signal: AbortSignal,
): Promise<Keyring | undefined> {
  let best: { ring: Keyring; count: number } | undefined;
  for (const ring of kept ? [kept, ...served] : served) {
    const slots = await slotsOf(ring, headers, signal);
    if (slots.some(([header, slot]: [Header, Slot]): boolean => isListed(retiring, header, slot)))
      continue;
    if (ring === kept && isRandomKey(ring.get(ANY_VOLUME) ?? Buffer.alloc(0))) return ring;
    const isMade = ([header, slot]: [Header, Slot]): boolean => isListed(made, header, slot);
    const count = slots.length + slots.filter(isMade).length;
    if (count > (best?.count ?? 0)) best = { ring, count };
  }
  return best?.ring;
}

/** A slot that only looks like ours is never removed unasked. */
async function provenSlots(
  headers: Header[],
  rings: Keyring[],
  keyIds: string[],
  signal: AbortSignal,
): Promise<SlotReference[]> {
  const proven = headers.flatMap((header: Header): [Header, Slot][] =>
    header.slots.flatMap((slot: Slot): [Header, Slot][] =>
      isOwnedBy(keyIds, header, slot) ? [[header, slot]] : [],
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
  rotation: Rotation,
  signal: AbortSignal,
): Promise<Plan> {
  const volumes = await takingPart(all, known, record, signal);
  const headers = headersOf(volumes);
  const isRotation = rotation !== "no" && headers.length > 0;
  if (rotation === "asked" && !isRotation) {
    const remedy = "run zfs change-key, and then mandos-unlock setup";
    throw new Fatal("a ZFS dataset has one key, which is also yours", Exit.usage, remedy);
  }
  const rings = known.kept ? [known.kept, ...known.served] : known.served;
  const isUnderWay = headers.some(
    (header: Header): boolean => retiringSlots(header, record.retiring).length > 0,
  );
  const isAfresh = isRotation && (rotation === "forced" || !isUnderWay);
  const present = isAfresh ? undefined : await presentSecret(known, headers, record, signal);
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
      ...(await provenSlots(headers, rings, known.keyIds, signal)).filter(
        (one: SlotReference): boolean => !stays(one),
      ),
    );
  }
  if (isNewKey) keys.set(ANY_VOLUME, randomKey());
  const plan: Plan = { volumes, keys, isNewKey, isUnderWay, lacking: [], retiring };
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
