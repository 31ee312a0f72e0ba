/** Seals the private keys for an image, and shows that a boot will get them back. */
import { existsSync, realpathSync } from "node:fs";
import { basename, dirname } from "node:path";
import { causeOf, Exit, Fatal, Fault, remedyOf } from "../../base/errors";
import { say } from "../../base/log";
import { settles } from "../../base/wait";
import { IMAGE_KEY_DIRECTORY, type KeyFiles, SEALED_KEYS_NAME } from "../../keys/files";
import { type Tpm, withTpm } from "../../supervisor/tpm/device";
import { formatKeyBox, newBoxKey, packKeys } from "../../supervisor/tpm/key-box";
import { LATCH, type Pcrs, readPcrs, ZERO } from "../../supervisor/tpm/pcrs";
import {
  changedPcrs,
  faultOfPcrs,
  type Sealed,
  seal,
  unseal,
  withLoaded,
} from "../../supervisor/tpm/seal";
import type { ImageFile } from "./plan";

export const SEALED_KEYS_PATH = `${IMAGE_KEY_DIRECTORY}/${SEALED_KEYS_NAME}`;
export const TPM_IN_SYS = "/sys/class/tpmrm/tpmrm0/device";
/** Another kernel may have as a module what the running one has built in. */
export const USUAL_DRIVERS: string[] = ["tpm_tis", "tpm_crb"];
const PATIENCE_S = 60;

/** For a person or a package manager that is waiting. */
export async function withPromptTpm<T>(
  work: (tpm: Tpm) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const working = withTpm(work);
  if (await settles(working, PATIENCE_S * 1000, signal)) return working;
  signal?.throwIfAborted();
  throw new Fault(`the TPM has not answered for ${PATIENCE_S} s`, "switch the machine off and on");
}

/**
 * Returns what is sealed. Once this boot has shut the TPM, nobody can get that. Then it returns
 * undefined, having tried all else: the object loads, the other PCRs are right, and a twin that is
 * sealed to the present values opens.
 */
export async function rehearseUnsealing(tpm: Tpm, sealed: Sealed): Promise<Buffer | undefined> {
  const present = await readPcrs(tpm, sealed.pcrs.keys());
  const changed = changedPcrs(sealed.pcrs, present);
  if (!changed.includes(LATCH)) return unseal(tpm, sealed);
  await withLoaded(tpm, sealed, async (): Promise<void> => {});
  if (changed.length > 1) throw faultOfPcrs(changed);
  await unseal(tpm, await seal(tpm, newBoxKey(), present));
  return undefined;
}

async function policyFor(tpm: Tpm, numbers: number[]): Promise<Pcrs> {
  if (numbers.length === 0) return new Map();
  const pcrs = await readPcrs(tpm, numbers);
  for (const [number, value] of pcrs)
    if (value.equals(ZERO))
      say(`warning: nothing is measured into PCR ${number} here, so it binds the keys to nothing`);
  return pcrs.set(LATCH, ZERO);
}

/** `otherwise` is what a person can do without a TPM. */
export async function sealKey(key: Buffer, numbers: number[], otherwise: string): Promise<Sealed> {
  const work = async (tpm: Tpm): Promise<Sealed> => {
    const sealed = await seal(tpm, key, await policyFor(tpm, numbers));
    if ((await rehearseUnsealing(tpm, sealed))?.equals(key) === false)
      throw new Fault("the TPM gave back something else");
    return sealed;
  };
  return withPromptTpm(work).catch((error: unknown): never => {
    const remedy = [remedyOf(error) ?? [], otherwise].flat().join(", or ");
    throw new Fatal(`cannot seal the keys: ${causeOf(error)}`, Exit.keys, remedy);
  });
}

export async function sealedKeysFile(keys: KeyFiles, numbers: number[]): Promise<ImageFile> {
  const key = newBoxKey();
  const sealed = await sealKey(key, numbers, "set tpm = no");
  const bytes = formatKeyBox(packKeys(keys, key, sealed));
  return { path: SEALED_KEYS_PATH, kind: "keys", bytes, mode: 0o600 };
}

/** With those of the buses above it, such as SPI. */
export function tpmDrivers(): string[] {
  const names = new Set(USUAL_DRIVERS);
  for (
    let at = existsSync(TPM_IN_SYS) ? realpathSync(TPM_IN_SYS) : "/";
    at !== "/";
    at = dirname(at)
  )
    if (existsSync(`${at}/driver/module`)) names.add(basename(realpathSync(`${at}/driver/module`)));
  return [...names];
}
