/** Remembers that a set of keys has never been in an image in the clear. */
import { mkdirSync, rmSync } from "node:fs";
import { replaceFile } from "../../base/durable";
import { causeOf, Fatal } from "../../base/errors";
import { readIfPresent } from "../../base/files";

export const STATE_DIRECTORY = "/var/lib/mandos-unlock";
const NAME = "sealed-key-id";
const PATH = `${STATE_DIRECTORY}/${NAME}`;

export const EXPOSED = {
  cause:
    "the keys are older than their sealing, so earlier images and backups of /boot hold them in the clear",
  remedy: "replace them with mandos-unlock setup --tpm",
} as const;

export const mayBeExposed = (keyId: string): boolean => readIfPresent(PATH)?.trim() !== keyId;

/** For keys that were made while the setting tpm was on. */
export function noteSheltered(keyId: string): void {
  try {
    mkdirSync(STATE_DIRECTORY, { recursive: true, mode: 0o700 });
    replaceFile(STATE_DIRECTORY, NAME, `${keyId}\n`);
  } catch (error) {
    throw new Fatal(`cannot write ${PATH}: ${causeOf(error)}`);
  }
}

export function noteExposed(keyId: string): void {
  if (!mayBeExposed(keyId)) rmSync(PATH);
}
