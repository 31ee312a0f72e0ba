/** Whether a boot will get the keys that an image holds sealed. It changes nothing in the TPM. */
import { existsSync, realpathSync } from "node:fs";
import { basename } from "node:path";
import { Fault } from "../../../base/errors";
import { readIfPresent } from "../../../base/files";
import {
  IMAGE_KEY_DIRECTORY,
  KEY_FILE_NAMES,
  type KeyFiles,
  type KeyRole,
  PRIVATE_ROLES,
} from "../../../keys/files";
import { type Entry, resolve } from "../../../settings/table";
import type { Tpm } from "../../../supervisor/tpm/device";
import { parseKeyBox, proofOf, unpackKeys } from "../../../supervisor/tpm/key-box";
import {
  rehearseUnsealing,
  SEALED_KEYS_PATH,
  TPM_IN_SYS,
  USUAL_DRIVERS,
  withPromptTpm,
} from "../../image/sealing";
import { about, type Finding, problemOf } from "../finding";
import type { Drivers } from "./drivers";
import type { Tree } from "./tree";

export interface Sealing {
  keys: KeyFiles;
  pcrs: number[];
}

export function sealingOf(stored: Entry[], keys: KeyFiles | undefined): Sealing | undefined {
  const { sealing } = resolve(stored);
  return keys && sealing && { ...sealing, keys };
}

const placeOf = (role: KeyRole): string => `${IMAGE_KEY_DIRECTORY}/${KEY_FILE_NAMES[role]}`;

function isKexecArmed(): boolean {
  const defaults = readIfPresent("/etc/default/kexec") ?? "";
  return (
    readIfPresent("/sys/kernel/kexec_loaded")?.trim() === "1" ||
    (existsSync("/sbin/kexec") && /^\s*LOAD_KEXEC=["']?true/m.test(defaults))
  );
}

/** Returns what to say. If the TPM is shut, the rehearsal goes on with the running system's keys. */
async function tryUnsealing(tree: Tree, { keys }: Sealing, signal: AbortSignal): Promise<string> {
  const file = tree.read(SEALED_KEYS_PATH);
  if (!file) throw new Fault("it holds none");
  const box = parseKeyBox(file);
  if (!proofOf(box, keys).equals(box.proof)) throw new Fault("they are not the current ones");
  const rehearse = (tpm: Tpm): Promise<Buffer | undefined> => rehearseUnsealing(tpm, box.sealed);
  const key = await withPromptTpm(rehearse, signal);
  if (key) {
    unpackKeys(box, key);
    return "this TPM unseals its keys";
  }
  for (const role of PRIVATE_ROLES) tree.write(placeOf(role), keys[role].bytes);
  return "its keys are sealed to this TPM and the present PCRs; the TPM is shut until the next boot";
}

export async function checkSealed(
  tree: Tree,
  path: string,
  rebuild: string,
  sealing: Sealing,
  signal: AbortSignal,
): Promise<Finding[]> {
  const finding = about("tpm", path);
  if (PRIVATE_ROLES.some((role: KeyRole): boolean => tree.has(placeOf(role)))) {
    const other = tree.has(SEALED_KEYS_PATH) ? "remove the hook that copies them, and " : "";
    return [finding("failed", "holds the private keys in the clear", other + rebuild)];
  }
  const findings: Finding[] = [];
  try {
    findings.push(finding("ok", await tryUnsealing(tree, sealing, signal)));
  } catch (error) {
    signal.throwIfAborted();
    const { cause, remedy = rebuild } = problemOf(error);
    findings.push(finding("failed", `cannot unseal the keys: ${cause}`, remedy));
  }
  if (sealing.pcrs.length > 0 && isKexecArmed())
    findings.push(
      about("tpm")(
        "failed",
        "a reboot goes through kexec, which leaves the TPM shut to us",
        "run kexec -u and set LOAD_KEXEC=false in /etc/default/kexec, or take tpm-pcrs out",
      ),
    );
  return findings;
}

export async function checkTpmDriver(
  drivers: Drivers,
  path: string,
  rebuild: string,
): Promise<Finding[]> {
  const link = `${TPM_IN_SYS}/driver`;
  const driver = existsSync(link) ? basename(realpathSync(link)) : "";
  const lacking = new Set(await drivers.lacking(TPM_IN_SYS));
  if (USUAL_DRIVERS.includes(driver) && !(await drivers.has(driver))) lacking.add(driver);
  if (lacking.size === 0) return [];
  const message = `cannot load ${[...lacking].join(", ")}, which the TPM needs`;
  return [about("initramfs", path)("failed", message, rebuild)];
}
