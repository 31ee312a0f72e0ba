/** One random machine: `check`, and then the boot that it spoke of. */
import type { Lab } from "../rig";
import type { Machine } from "../rig/machine";
import { check, powerOff } from "../rig/running";
import type { Recipe } from "./recipe";
import { surround, TYPED } from "./surroundings";
import { kernelOptionsOf, runningSystem } from "./system";

export type Ending = "unattended" | "typed" | "stranded";

const PROMPT = /Please unlock disk|Caching passphrase|Enter passphrase for|Please enter passphrase/;
const END = /REAL ROOT after|\(initramfs\)|A file holds the secret|Kernel panic|emergency mode/;
/** Nothing announces that no secret will come, so a person comes after this long at the prompt. */
const PATIENCE_MS = { promised: 240_000, otherwise: 60_000 };
const TYPING_MS = 15_000;
const MAX_TYPINGS = 12;

async function endingOf(machine: Machine, patienceMs: number): Promise<Ending> {
  const ends = (ms: number) =>
    END.test(machine.log) ||
    machine.sees(END, ms).then(
      () => true,
      () => false,
    );
  await machine.sees(new RegExp(`${PROMPT.source}|${END.source}`)).catch(() => {});
  let typings = 0;
  for (let ms = patienceMs; !(await ends(ms)) && typings < MAX_TYPINGS; ms = TYPING_MS) {
    machine.type(TYPED);
    typings++;
  }
  if (!END.exec(machine.log)?.[0].startsWith("REAL ROOT")) return "stranded";
  return typings > 0 ? "typed" : "unattended";
}

export async function checkAndBoot(lab: Lab, recipe: Recipe) {
  const addresses = await surround(lab, recipe);
  const { guest, tpm } = await runningSystem(lab, recipe, addresses);
  const { status, log } = await check(guest.host);
  const machine = await guest.boot({
    disks: await powerOff(lab, guest.host),
    nics: ["lan", "other"],
    qemu: await tpm?.chip(recipe.tpm === "crb" ? "crb" : "tis"),
    append: kernelOptionsOf(recipe, addresses),
  });
  const ending = await endingOf(machine, PATIENCE_MS[status === 0 ? "promised" : "otherwise"]);
  return { status, report: log, ending, console: machine.log };
}
