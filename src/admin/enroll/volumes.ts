/** This machine's encrypted volumes, and which of them a boot asks for. */
import { existsSync, realpathSync } from "node:fs";
import { basename } from "node:path";
import { askpassTerms } from "../../agent/terms";
import { Exit, explain, Fatal } from "../../base/errors";
import { listIfPresent, readIfPresent } from "../../base/files";
import { asksForPassphrase, type CrypttabEntry } from "../../volumes/crypttab";
import { findDevice } from "../../volumes/devices";
import { type Header, NotLuks, readHeader } from "../../volumes/header";
import { luksVolume } from "../../volumes/luks";
import type { Volume } from "../../volumes/volume";
import { type EncryptionRoot, encryptionRoots, zfsVolume } from "../../volumes/zfs";
import {
  devicesOfPool,
  identityOf,
  layersUnder,
  type Mount,
  mountedAt,
} from "../check/storage/blocks";
import { isAwaitedDataset } from "../check/storage/datasets";
import { isNofail, listedVolumes } from "../check/storage/targets";

interface Found {
  /** As in crypttab, or the dataset. */
  name: string;
  /** A boot stops until it has the passphrase. */
  isNeeded: boolean;
}

export interface Disk extends Found {
  header: Header;
  /** crypttab lets only this slot open it. */
  onlySlot?: string;
  entry?: CrypttabEntry;
}

export interface Dataset extends Found {
  header?: undefined;
}

export type Encrypted = Disk | Dataset;

/** A volume that cannot be looked at, or that no secret of ours would reach. */
export interface Passed extends Found {
  fault: Fatal;
}

export interface Inventory {
  volumes: Encrypted[];
  passed: Passed[];
}

const OPENS_ITSELF: string[] = ["tpm2-device", "fido2-device", "pkcs11-uri"];

export const isDisk = (volume: Encrypted): volume is Disk => volume.header !== undefined;

export function labelOf({ name, header }: Encrypted): string {
  if (!header) return `ZFS encryption root ${name}`;
  return name === header.device ? name : `${name} (${header.device})`;
}

export function testerOf(volume: Encrypted): Volume {
  const { name, header } = volume;
  return header ? luksVolume(labelOf(volume), header.device, new Map()) : zfsVolume(name);
}

/** `identity` is MAJOR:MINOR. */
function pathOf(identity: string): string {
  const text = readIfPresent(`/sys/dev/block/${identity}/uevent`) ?? "";
  return `/dev/${/^DEVNAME=(.*)$/m.exec(text)?.[1] ?? `block/${identity}`}`;
}

/** By name, the devices of the open mappings that these rest on. */
async function mappingsUnder(sources: string[], signal: AbortSignal): Promise<Map<string, string>> {
  const found = new Map<string, string>();
  for (const { name, device } of (await layersUnder(sources, signal))?.mappings ?? [])
    found.set(name, pathOf(device));
  return found;
}

async function mappingsOfBoot(signal: AbortSignal): Promise<Map<string, string>> {
  const sources: string[] = [];
  const mounts = ["/", "/usr"].flatMap((target: string): Mount | [] => mountedAt(target) ?? []);
  for (const { source, type } of mounts)
    sources.push(...(type === "zfs" ? await devicesOfPool(source, signal) : [source]));
  return mappingsUnder(sources, signal);
}

function isAskedFor(entry: CrypttabEntry, isUnderRoot: boolean): boolean {
  const { name, options } = entry;
  if (!asksForPassphrase(entry)) return false;
  if (isUnderRoot || options.has("initramfs") || options.has("x-initrd.attach")) return true;
  const opensItself =
    OPENS_ITSELF.some((option: string): boolean => options.has(option)) ||
    existsSync(`/etc/cryptsetup-keys.d/${name}.key`);
  return !opensItself && !isNofail(entry);
}

async function diskOf(entry: CrypttabEntry, signal: AbortSignal): Promise<Omit<Disk, "isNeeded">> {
  const { name, source, options } = entry;
  const path = options.get("header") ?? (await findDevice(source, signal));
  if (path === undefined)
    throw new Fatal(`${source} is not there`, Exit.usage, "attach it, or correct /etc/crypttab");
  const header = await readHeader(path.startsWith("/dev/disk/") ? realpathSync(path) : path);
  return { name, header, entry, onlySlot: options.get("keyslot") ?? options.get("key-slot") };
}

async function bootEntries(signal: AbortSignal): Promise<[CrypttabEntry, isNeeded: boolean][]> {
  const open = await mappingsOfBoot(signal);
  const entries: [CrypttabEntry, boolean][] = [];
  for (const entry of listedVolumes()) {
    if (/^\/dev\/(u?random|hwrng)$/.test(entry.key)) continue;
    const identity = await identityOf(entry.source, signal);
    const name = [...open].find(
      ([one, path]: [string, string]): boolean =>
        one === entry.name || (identity !== undefined && path === pathOf(identity)),
    )?.[0];
    entries.push([entry, isAskedFor(entry, open.delete(name ?? ""))]);
  }
  // Kernel options can name a volume that crypttab does not.
  for (const [name, source] of open)
    entries.push([{ name, source, key: "none", options: new Map() }, true]);
  return entries;
}

async function datasetsOfBoot(signal: AbortSignal): Promise<Dataset[]> {
  const { source, type } = mountedAt("/") ?? {};
  const [own] = type === "zfs" ? await encryptionRoots(signal, source) : [];
  return (await encryptionRoots(signal)).map((root: EncryptionRoot): Dataset => {
    const { name, location } = root;
    const isEarly = name === own?.name || (type === "zfs" && name.startsWith(`${source}/`));
    return { name, isNeeded: location === "prompt" && (isEarly || isAwaitedDataset(root)) };
  });
}

export async function findVolumes(signal: AbortSignal): Promise<Inventory> {
  const found: Inventory = { volumes: [], passed: [] };
  for (const [entry, isAsked] of await bootEntries(signal)) {
    const { bar } = askpassTerms(entry, 0);
    const { name } = entry;
    try {
      const disk = await diskOf(entry, signal);
      found.volumes.push({ ...disk, isNeeded: isAsked && !bar });
      if (isAsked && bar)
        found.passed.push({ name, isNeeded: false, fault: new Fatal(explain(bar)) });
    } catch (fault) {
      if (!(fault instanceof Fatal)) throw fault;
      const isNeeded = isAsked && !bar && !isNofail(entry) && !(fault instanceof NotLuks);
      found.passed.push({ name, isNeeded, fault });
    }
  }
  found.volumes.push(...(await datasetsOfBoot(signal)));
  return found;
}

/** The LUKS devices that a person who names `given` may have meant. */
async function meantBy(
  given: string,
  { volumes }: Inventory,
  signal: AbortSignal,
): Promise<string> {
  const disks = volumes.filter(isDisk);
  const identity = await identityOf(given, signal);
  const parts = listIfPresent(`/sys/dev/block/${identity}`);
  const related = disks.filter(
    ({ name, header }: Disk): boolean =>
      name === basename(given) || parts.includes(basename(header.device)),
  );
  const devices = (list: Disk[]): string[] => list.map(({ header }: Disk): string => header.device);
  const under = [...(await mappingsUnder([given], signal)).values()];
  const meant = under.length > 0 ? under : devices(related);
  if (meant.length > 0) return `did you mean --device ${meant.join(" --device ")}?`;
  if (disks.length > 0) return `this machine's LUKS devices: ${disks.map(labelOf).join(", ")}`;
  return "lsblk -f shows a LUKS device as crypto_LUKS";
}

/** What --device names: a LUKS device or image, also by UUID= or LABEL=, or a ZFS encryption root. */
export async function namedVolume(
  given: string,
  inventory: Inventory,
  signal: AbortSignal,
): Promise<Encrypted> {
  const { volumes } = inventory;
  const dataset = volumes.find((one: Encrypted): boolean => !one.header && one.name === given);
  if (dataset && !existsSync(given)) return { ...dataset, isNeeded: true };
  try {
    const header = await readHeader((await findDevice(given, signal)) ?? given);
    const identity = await identityOf(header.device, signal);
    for (const disk of volumes.filter(isDisk))
      if ((await identityOf(disk.header.device, signal)) === identity)
        return { ...disk, header, isNeeded: true };
    return { name: header.device, header, isNeeded: true };
  } catch (error) {
    if (!(error instanceof NotLuks)) throw error;
    throw new NotLuks(error.message, Exit.usage, await meantBy(given, inventory, signal));
  }
}

/** Of several names for one device, the last counts. */
export async function withoutTwins<T extends Encrypted>(
  volumes: T[],
  signal: AbortSignal,
): Promise<T[]> {
  const found = new Map<string, T>();
  for (const volume of volumes) {
    const { name, header } = volume;
    const identity = (header && (await identityOf(header.device, signal))) ?? name;
    found.set(identity, {
      ...volume,
      isNeeded: volume.isNeeded || !!found.get(identity)?.isNeeded,
    });
  }
  return [...found.values()];
}

/** The volumes that --device names, or else all of this machine. */
export async function chosenVolumes(devices: string[], signal: AbortSignal): Promise<Inventory> {
  const inventory = await findVolumes(signal);
  if (devices.length === 0)
    return { ...inventory, volumes: await withoutTwins(inventory.volumes, signal) };
  const named: Encrypted[] = [];
  for (const device of devices) named.push(await namedVolume(device, inventory, signal));
  return { volumes: await withoutTwins(named, signal), passed: [] };
}
