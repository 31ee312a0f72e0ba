/** The TPM of a random machine. */
import type { Host, Lab } from "../rig";
import type { Guest } from "../rig/guest";
import { Tpm } from "../rig/tpm";
import type { Recipe } from "./recipe";

/** Builds the image. Undefined for a machine without a TPM. */
export async function buildBesideTpm(lab: Lab, guest: Guest, recipe: Recipe) {
  const tpm = recipe.tpm === "none" ? undefined : await (await Tpm.create(lab)).attach(guest.host);
  if (recipe.chip === "sealed to another PCR 7") await tpm?.extend(7);
  await guest.build();
  return tpm;
}

/** Returns the TPM that the machine has afterwards. */
export async function changeTpm(lab: Lab, host: Host, old: Tpm, recipe: Recipe) {
  await old.powerOff();
  if (recipe.chip === "removed") return undefined;
  const tpm = await (recipe.chip === "replaced" ? await Tpm.create(lab) : old).attach(host);
  if (recipe.chip === "cleared") await tpm.tools("tpm2_clear -c p");
  if (recipe.tpm === "PCR 7, shut") await tpm.extend(15);
  return tpm;
}
