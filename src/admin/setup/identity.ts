/** This machine's keys: those that it has, and new ones, also for the sake of the TPM. */
import { resolve as absolute } from "node:path";
import { Exit, Fatal } from "../../base/errors";
import {
  holdsKeys,
  KEY_FILE_NAMES,
  KEY_ROLES,
  type KeyFiles,
  type KeyRole,
  keyDirectory,
  readKeyFiles,
} from "../../keys/files";
import { type Keys, loadKeys } from "../../keys/load";
import { changeSettings } from "../../settings/edit";
import { SETTINGS_FILE } from "../../settings/file";
import { type Entry, overlay, resolve } from "../../settings/table";
import { newBoxKey } from "../../supervisor/tpm/key-box";
import { makeKeys } from "../enroll/keys";
import { sectionName } from "../enroll/section";
import { finishStoring } from "../enroll/store";
import { exposureOf, noteSheltered } from "../image/exposure";
import { sealKey } from "../image/sealing";

export interface Identity extends Keys {
  files: KeyFiles;
}

export interface IdentityPlan {
  /** To be written to the settings file. */
  settings: Entry[];
  /** The present keys have been in an image that guards them less well, and are to go. */
  isReplaced: boolean;
  steps: string[];
}

async function identityFrom(stored: Entry[]): Promise<Identity> {
  const files = readKeyFiles(resolve(stored).keys);
  return { ...(await loadKeys(files)), files };
}

/** Undefined when there are no keys yet. */
export async function presentIdentity(stored: Entry[]): Promise<Identity | undefined> {
  const { keydir, ...named } = resolve(stored).keys;
  const directory = keyDirectory({ keydir });
  finishStoring(directory);
  const exist = holdsKeys(directory) || Object.values(named).some(Boolean);
  return exist ? identityFrom(stored) : undefined;
}

function requireOneDirectory({ files }: Identity, directory: string): void {
  const stray = KEY_ROLES.find(
    (role: KeyRole): boolean =>
      absolute(files[role].path) !== absolute(directory, KEY_FILE_NAMES[role]),
  );
  if (stray)
    throw new Fatal(
      `--tpm replaces the keys, but ${files[stray].path} is named by a setting of its own`,
      Exit.usage,
      `put all four files in ${directory} under their usual names, and take such settings out`,
    );
}

/** `tpm` has the settings that --tpm and --tpm-pcrs ask for. Throws unless the TPM can seal. */
export async function planIdentity(
  stored: Entry[],
  identity: Identity | undefined,
  tpm: Entry[],
): Promise<IdentityPlan> {
  const directory = keyDirectory(resolve(stored).keys);
  const { sealing } = resolve(overlay(stored, tpm));
  const exposure =
    tpm.length > 0 && identity ? exposureOf(identity.keyId, sealing?.pcrs ?? []) : undefined;
  if (identity && exposure) requireOneDirectory(identity, directory);
  const settings = JSON.stringify(sealing) === JSON.stringify(resolve(stored).sealing) ? [] : tpm;
  // Servers must not come to know keys that no image can be built with.
  if (sealing)
    await sealKey(newBoxKey(), sealing.pcrs, tpm.length > 0 ? "leave --tpm out" : "set tpm = no");
  const steps = [
    ...settings.map(
      ({ name, value }: Entry): string => `set ${name} = ${value} in ${SETTINGS_FILE}`,
    ),
    ...(identity ? [] : [`make this machine's keys in ${directory}`]),
    ...(exposure
      ? [`replace the keys in ${directory}, which older images may hold ${exposure}`]
      : []),
  ];
  return { settings, isReplaced: !!exposure, steps };
}

export async function makeIdentity(
  stored: Entry[],
  present: Identity | undefined,
  { settings, isReplaced }: IdentityPlan,
  name: string,
): Promise<Identity> {
  // First, so that no image can come to hold the new keys in the clear.
  if (settings.length > 0) changeSettings(SETTINGS_FILE, settings);
  if (present && !isReplaced) return present;
  const { keys, sealing } = resolve(overlay(stored, settings));
  const wish = { name: sectionName(name), expirySeconds: 0 };
  const keyId = await makeKeys(keyDirectory(keys), wish, "ed25519");
  if (sealing) noteSheltered(keyId, sealing.pcrs);
  return identityFrom(stored);
}
