/** Checks what this machine unlocks with: its Mandos keys, and its luksrku database. */
import { causeOf, type Fault, remedyOf } from "../../base/errors";
import { type KeyFiles, keyDirectory, readKeyFiles } from "../../keys/files";
import { loadKeys } from "../../keys/load";
import { type Database, type ListedVolume, readDatabase } from "../../keys/luksrku";
import type { Entry, Settings } from "../../settings/table";
import { type Means, usesMandos } from "../../supervisor/means";
import { exposureWarning } from "../image/exposure";
import {
  faultOfUnlisted,
  settingsWarnings,
  type Unlisted,
  unlistedVolumes,
} from "../image/other-protocols";
import { about, type Finding } from "./finding";
import { awaitedMappings } from "./storage/late";

async function checkKeys({ keys, sealing }: Settings): Promise<[Finding[], KeyFiles | undefined]> {
  const finding = about("keys", keyDirectory(keys));
  try {
    const files = readKeyFiles(keys);
    const { keyId } = await loadKeys(files);
    const findings = [finding("ok", `load and belong together; key ID ${keyId}`)];
    const exposure = sealing && exposureWarning(keyId, sealing.pcrs);
    if (exposure) findings.push(about("tpm")("warning", causeOf(exposure), remedyOf(exposure)));
    return [findings, files];
  } catch (error) {
    const remedy = "restore the files, or run mandos-unlock keygen --force and then setup";
    return [[finding("failed", causeOf(error), remedyOf(error) ?? remedy)], undefined];
  }
}

async function checkDatabase(
  path: string,
  isWhole: boolean,
  signal: AbortSignal,
): Promise<[Finding[], Database | undefined]> {
  const finding = about("luksrku", path);
  let database: Database;
  try {
    database = readDatabase(path);
  } catch (error) {
    return [[about("luksrku")("failed", causeOf(error), remedyOf(error))], undefined];
  }
  const { hostName, hostUuid, volumes } = database;
  const names = volumes.map(({ name }: ListedVolume): string => name).join(", ");
  const unlisted = isWhole ? await unlistedVolumes(database, signal) : [];
  const awaited = unlisted.length > 0 ? await awaitedMappings(signal) : undefined;
  const lacks = unlisted.map((one: Unlisted): Finding => {
    const { message, remedy } = faultOfUnlisted(one);
    return about("volume", one.name)(
      awaited?.has(one.name) ? "failed" : "warning",
      message,
      remedy,
    );
  });
  return [[finding("ok", `host ${hostName}, ${hostUuid}, with ${names}`), ...lacks], database];
}

/** `isWhole`: the boot is being checked, and not just some device. */
export async function checkMeans(
  entries: Entry[],
  settings: Settings,
  isWhole: boolean,
  signal: AbortSignal,
): Promise<[Finding[], Means]> {
  const [ofKeys, keys] = usesMandos(settings) ? await checkKeys(settings) : [[]];
  const [ofDatabase, luksrku] = settings.luksrku
    ? await checkDatabase(settings.luksrku.path, isWhole, signal)
    : [[]];
  const warnings = settingsWarnings(entries, settings).map(
    ({ message, remedy }: Fault): Finding => about("settings")("warning", message, remedy),
  );
  return [[...ofKeys, ...ofDatabase, ...warnings], { keys, luksrku, clevis: settings.clevis }];
}
