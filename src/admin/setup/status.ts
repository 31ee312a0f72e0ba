/** How this machine stands, as far as it can tell without the network. */
import { type Unlock, unlocksOfLastBoot } from "../../agent/last-boot";
import { explain } from "../../base/errors";
import {
  expectsKeys,
  type KeyFiles,
  type KeyLocations,
  keyDirectory,
  readKeyFiles,
} from "../../keys/files";
import { loadKeys } from "../../keys/load";
import { PluginRunnerSettings } from "../../settings/plugin-runner";
import { resolve, type Settings } from "../../settings/table";
import type { Slot } from "../../volumes/header";
import type { Finding } from "../check/finding";
import { ownKeyIds } from "../enroll/keys";
import { type Evidence, evidenceFor } from "../enroll/ownership";
import {
  chosenVolumes,
  type Encrypted,
  type Inventory,
  type Passed,
  withoutTwins,
} from "../enroll/volumes";
import { hostEntries } from "../image/plan";
import { inspectImages } from "./images";
import { type ClevisStatus, clevisStatus, type LuksrkuStatus, luksrkuStatus } from "./other-status";
import {
  emptyRecord,
  isListed,
  readRecord,
  type SetupRecord,
  type Target,
  thresholdOf,
} from "./record";
import { isRoot, keptSections } from "./workspace";

export interface SlotStatus {
  slot: number;
  evidence: Evidence;
  /** It goes when a rotation is finished. */
  isRetiring: boolean;
}

export interface VolumeStatus {
  name: string;
  device: string | null;
  type: "luks1" | "luks2" | "zfs" | null;
  uuid: string | null;
  isNeeded: boolean;
  slots: SlotStatus[];
  clevis?: ClevisStatus;
  problem?: string;
}

export interface ImageStatus {
  path: string;
  isCurrent: boolean;
  message: string;
  remedy?: string;
}

/** docs/reference.md describes it as JSON. */
export interface MachineStatus {
  version: 1;
  keyId: string | null;
  keydir: string;
  name: string | null;
  servers: string[];
  /** How many of them it takes to unlock. */
  threshold: number;
  /** Null unless images hold the private keys sealed. */
  tpm: { pcrs: number[] } | null;
  /** Null if there is no database. */
  luksrku: LuksrkuStatus | null;
  /** The setting. */
  clevis: boolean;
  isUnfinished: boolean;
  volumes: VolumeStatus[];
  images: ImageStatus[];
  /** Null if we may not read it. */
  lastBoot: Unlock[] | null;
  problems: string[];
}

function volumeStatus(
  { name, header, isNeeded }: Encrypted,
  record: SetupRecord,
  keyIds: string[],
): VolumeStatus {
  if (!header) return { name, device: null, type: "zfs", uuid: null, isNeeded, slots: [] };
  const slots = header.slots.flatMap((slot: Slot): SlotStatus[] => {
    const isRetiring = isListed(record.retiring, header, slot);
    const isMade = isRetiring || isListed(record.made, header, slot);
    const evidence = isMade ? "marked" : evidenceFor(header, slot, keyIds);
    return evidence ? [{ slot: slot.number, evidence, isRetiring }] : [];
  });
  const { device, uuid, version } = header;
  return { name, device, type: `luks${version}`, uuid, isNeeded, slots };
}

export async function statusOf(
  keydir: string | undefined,
  devices: string[],
  signal: AbortSignal,
): Promise<MachineStatus> {
  const problems: string[] = [];
  const attempt = async <T>(work: () => T | Promise<T>): Promise<T | undefined> => {
    try {
      return await work();
    } catch (error) {
      signal.throwIfAborted();
      if (!problems.includes(explain(error))) problems.push(explain(error));
      return undefined;
    }
  };
  const record = (await attempt(readRecord)) ?? emptyRecord();
  const { volumes, passed } = await chosenVolumes(devices, signal);
  if (devices.length === 0)
    for (const device of record.devices)
      volumes.push(
        ...((await attempt((): Promise<Inventory> => chosenVolumes([device], signal)))?.volumes ??
          []),
      );
  const read = (): Settings => resolve(hostEntries(PluginRunnerSettings.read()));
  const settings = await attempt(read);
  const locations: KeyLocations = keydir === undefined ? (settings?.keys ?? {}) : { keydir };
  const directory = keyDirectory(locations);
  const files = expectsKeys(locations)
    ? await attempt((): KeyFiles => readKeyFiles(locations))
    : undefined;
  const keyId =
    files && (await attempt(async (): Promise<string> => (await loadKeys(files)).keyId));
  const keyIds = await ownKeyIds(locations);
  const images = (await attempt((): Promise<Finding[]> => inspectImages(files, signal))) ?? [];
  const found: VolumeStatus[] = [];
  for (const one of await withoutTwins(volumes, signal))
    found.push({
      ...volumeStatus(one, record, keyIds),
      clevis: one.header && (await clevisStatus(one.header, !!settings?.clevis, signal)),
    });
  return {
    version: 1,
    keyId: keyId ?? null,
    keydir: directory,
    name: record.name ?? null,
    servers: record.targets.map(({ to }: Target): string => to),
    threshold: thresholdOf(record),
    tpm: settings?.sealing ?? null,
    luksrku: await luksrkuStatus(settings, signal),
    clevis: settings?.clevis ?? false,
    isUnfinished:
      record.retiring.length > 0 ||
      keptSections().length > 0 ||
      record.targets.some(({ isCurrent }: Target): boolean => !isCurrent),
    volumes: [
      ...found,
      ...passed.map(
        ({ name, isNeeded, fault }: Passed): VolumeStatus => ({
          ...{ name, device: null, type: null, uuid: null, isNeeded, slots: [] },
          problem: explain(fault),
        }),
      ),
    ],
    images: images
      .filter(
        ({ status, check }: Finding): boolean =>
          status !== "skipped" && !(check === "tpm" && status === "ok"),
      )
      .map(
        ({ subject, status, message, remedy }: Finding): ImageStatus => ({
          path: subject,
          isCurrent: status === "ok",
          message,
          remedy,
        }),
      ),
    lastBoot: isRoot() ? unlocksOfLastBoot() : null,
    problems,
  };
}
