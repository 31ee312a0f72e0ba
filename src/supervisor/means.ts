/** What this machine can unlock with. One protocol that is broken does not hold up the others. */
import { explain } from "../base/errors";
import { say } from "../base/log";
import { expectsKeys, type KeyFiles } from "../keys/files";
import type { Database } from "../keys/luksrku";
import type { Settings } from "../settings/table";
import { readBootKeys } from "./boot-keys";
import type { Occasion } from "./tpm/unsealing";

/** With none at all, Mandos servers are only listed. */
export interface Means {
  keys?: KeyFiles;
  luksrku?: Database;
  clevis?: boolean;
}

/** A machine that is set up for luksrku or Clevis needs no Mandos keys. */
export function usesMandos({ luksrku, clevis, keys }: Settings): boolean {
  return !(luksrku || clevis) || expectsKeys(keys);
}

export const isEmpty = ({ keys, luksrku, clevis }: Means): boolean => !keys && !luksrku && !clevis;

/** Undefined on an abort, and when all is switched off. Throws if nothing is left that works. */
export async function gatherMeans(
  settings: Settings,
  occasion: Occasion,
  signal: AbortSignal,
  withMandos: boolean = usesMandos(settings),
): Promise<Means | undefined> {
  const means: Means = { clevis: settings.clevis };
  const faults: unknown[] = [];
  try {
    if (settings.luksrku && !settings.luksrku.isOff)
      means.luksrku = (await import("../keys/luksrku")).readDatabase(settings.luksrku.path);
  } catch (error) {
    faults.push(error);
  }
  try {
    if (withMandos) means.keys = await readBootKeys(settings.keys, occasion, signal);
  } catch (error) {
    faults.push(error);
  }
  const last = isEmpty(means) ? faults.pop() : undefined;
  for (const fault of faults) say(explain(fault));
  if (last) throw last;
  return signal.aborted || isEmpty(means) ? undefined : means;
}
