/** Gets the private keys of an image from the TPM, without ever holding up the prompt. */
import { existsSync } from "node:fs";
import { causeOf, Exit, Fatal, remedyOf } from "../../base/errors";
import { readLimited } from "../../base/files";
import { say } from "../../base/log";
import { settles, sleep } from "../../base/wait";
import type { PrivateKeys } from "../../keys/files";
import { inInitramfs } from "../../linux/initramfs";
import { TPM_DEVICE, type Tpm, withTpm } from "./device";
import { parseKeyBox, unpackKeys } from "./key-box";
import { shut } from "./pcrs";
import { unseal } from "./seal";

const PATIENCE_MS = 10_000;
const POLL_MS = 100;
const MAX_BOX_LENGTH = 2 ** 23;
const SEAL_AGAIN = "once the machine is up, mandos-unlock setup seals them again";

/** Whether another process of ours may need the keys in this boot. If not, PCRs shut the TPM. */
export type Occasion = "only" | "one of several";

async function open(path: string, occasion: Occasion, signal: AbortSignal): Promise<PrivateKeys> {
  const box = parseKeyBox(readLimited(path, MAX_BOX_LENGTH));
  // Its driver may be a module that is still loading.
  const deadline = inInitramfs() ? performance.now() + PATIENCE_MS / 2 : 0;
  while (!existsSync(TPM_DEVICE) && performance.now() < deadline && !signal.aborted)
    await sleep(POLL_MS, signal);
  return withTpm(async (tpm: Tpm): Promise<PrivateKeys> => {
    try {
      return unpackKeys(box, await unseal(tpm, box.sealed));
    } finally {
      // If this fails, the boot scripts try again.
      if (occasion === "only" && box.sealed.pcrs.size > 0) await shut(tpm).catch((): void => {});
    }
  });
}

/** Undefined on an abort. */
export async function unsealKeys(
  path: string,
  occasion: Occasion,
  signal: AbortSignal,
): Promise<PrivateKeys | undefined> {
  const work = open(path, occasion, signal);
  if (!(await settles(work, PATIENCE_MS, signal)) && !signal.aborted) {
    say(
      `the TPM has not unsealed the keys after ${PATIENCE_MS / 1000} s: type the passphrase, or wait; if it hangs, switch the machine off and on`,
    );
    await settles(work, Number.POSITIVE_INFINITY, signal);
  }
  if (signal.aborted) return undefined;
  return work.catch((error: unknown): never => {
    const cause = `cannot unseal the keys: ${causeOf(error)}`;
    throw new Fatal(cause, Exit.keys, remedyOf(error) ?? SEAL_AGAIN);
  });
}
