/** The keys to fetch with, which in an image may be sealed to the TPM. */
import { type KeyFiles, type KeyLocations, readKeyFiles, sealedKeysPath } from "../keys/files";
import type { Occasion } from "./tpm/unsealing";

/** Undefined on an abort. */
export async function readBootKeys(
  locations: KeyLocations,
  occasion: Occasion,
  signal: AbortSignal,
): Promise<KeyFiles | undefined> {
  const path = sealedKeysPath(locations);
  if (path === undefined) return readKeyFiles(locations);
  const unsealed = await (await import("./tpm/unsealing")).unsealKeys(path, occasion, signal);
  return unsealed && readKeyFiles(locations, unsealed);
}
