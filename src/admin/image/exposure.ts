/** Remembers how well every image so far has guarded the present keys. */
import { mkdirSync, rmSync } from "node:fs";
import { replaceFile } from "../../base/durable";
import { causeOf, Fatal, Fault } from "../../base/errors";
import { readIfPresent } from "../../base/files";

export const STATE_DIRECTORY = "/var/lib/mandos-unlock";
const NAME = "sealing.json";
const PATH = `${STATE_DIRECTORY}/${NAME}`;
const VERSION = 1;

/** The PCRs that every image has bound these keys to. Undefined if one may hold them in the clear. */
function steadyPcrs(keyId: string): number[] | undefined {
  try {
    const noted = JSON.parse(readIfPresent(PATH) ?? "");
    return noted.version === VERSION && noted.keyId === keyId ? [...noted.pcrs] : undefined;
  } catch {
    return undefined;
  }
}

/** How earlier images may hold the keys, if that is worse than sealed to `pcrs`. */
export function exposureOf(keyId: string, pcrs: number[]): string | undefined {
  const steady = steadyPcrs(keyId);
  if (!steady) return "in the clear";
  const loose = pcrs.filter((pcr: number): boolean => !steady.includes(pcr));
  return loose.length > 0 ? `without PCR ${loose.join(" and ")}` : undefined;
}

export function exposureWarning(keyId: string, pcrs: number[]): Fault | undefined {
  const how = exposureOf(keyId, pcrs);
  if (!how) return undefined;
  return new Fault(
    `earlier images and backups of /boot may hold these keys ${how}`,
    "replace them with mandos-unlock setup --tpm",
  );
}

/** For keys that were made while the setting tpm was on. */
export function noteSheltered(keyId: string, pcrs: number[]): void {
  try {
    mkdirSync(STATE_DIRECTORY, { recursive: true, mode: 0o700 });
    replaceFile(STATE_DIRECTORY, NAME, `${JSON.stringify({ version: VERSION, keyId, pcrs })}\n`);
  } catch (error) {
    throw new Fatal(`cannot write ${PATH}: ${causeOf(error)}`);
  }
}

/** An image is about to hold the keys sealed to `pcrs`, or without those in the clear. */
export function noteImage(keyId: string, pcrs: number[] | undefined): void {
  const steady = steadyPcrs(keyId);
  if (!steady) return;
  const left = pcrs && steady.filter((pcr: number): boolean => pcrs.includes(pcr));
  if (!left) rmSync(PATH);
  else if (left.length < steady.length) noteSheltered(keyId, left);
}
