/** The end of `setup`: old slots, images, `check` and the verdict. */
import { Exit, Fatal } from "../../base/errors";
import { writeAll } from "../../base/files";
import { say } from "../../base/log";
import { printable } from "../../base/text";
import type { Finding } from "../check/finding";
import { lineOf } from "../check/report";
import { type Request, runChecks, verdictOf } from "../check/run";
import { buildImages, inspectImages } from "./images";
import { type SetupRecord, saveRecord, type Target, thresholdOf } from "./record";
import { type Progress, sayWhatIsLeft, situationOf, warnOfChecker } from "./situation";
import { retireSlots, sayLeftovers } from "./slots";
import type { Wishes } from "./wishes";
import { dropSections } from "./workspace";

/** stdout may be the section's. */
const report = ({ output }: Wishes, text: string): void =>
  writeAll(output === "-" ? 2 : 1, Buffer.from(text));

async function renewImages(progress: Progress, signal: AbortSignal): Promise<boolean> {
  const { record, files, lock } = progress;
  say("looking at the images");
  const isDue = ({ status }: Finding): boolean =>
    status === "failed" || status === "skipped" || (status === "warning" && !!record.needsImages);
  const mustBuild = (await inspectImages(files, signal)).some(isDue);
  if (mustBuild) await buildImages(lock, signal);
  record.needsImages = undefined;
  saveRecord(record);
  signal.throwIfAborted();
  return mustBuild;
}

interface Checked {
  ok: boolean;
  hasBuilt: boolean;
  verdict: string;
}

async function check(progress: Progress, mayBuild: boolean, signal: AbortSignal): Promise<Checked> {
  const { accepted, seconds } = progress.wishes;
  const request: Request = {
    ...{ flags: [{ name: "timeout", value: String(seconds) }], settingsFile: undefined },
    ...{ devices: [], bundleName: undefined, accepted },
  };
  say("rehearsing the next boot");
  const findings: Finding[] = [];
  for await (const finding of runChecks(request, signal)) findings.push(finding);
  signal.throwIfAborted();
  // Only a rehearsal shows that an image lacks a driver or has an old crypttab.
  const isImages = ({ check, status }: Finding): boolean =>
    check === "initramfs" && status === "failed";
  if (mayBuild && findings.some(isImages)) {
    await buildImages(progress.lock, signal);
    return { ...(await check(progress, false, signal)), hasBuilt: true };
  }
  for (const finding of findings) report(progress.wishes, lineOf(finding));
  return { ...verdictOf(findings, request), hasBuilt: false };
}

function warnOfHeldImages(record: SetupRecord): void {
  const { targets } = record;
  const changed = targets.filter(({ isCurrent }: Target): boolean => isCurrent);
  const old = targets.filter(({ isCurrent, isNew }: Target): boolean => !isCurrent && !isNew);
  say(
    changed.length > 0 && old.length < thresholdOf(record)
      ? "warning: too few servers know the old keys, and too few the new: until setup is finished, a boot will ask for the passphrase"
      : "warning: the images keep the old keys while the servers know only those; until setup is finished, a new image would ask for the passphrase",
  );
}

export async function finish(progress: Progress, signal: AbortSignal): Promise<number> {
  const { wishes, record, plan, sent } = progress;
  const situation = situationOf(progress);
  const { isServed, doubts, needsHand } = situation;
  if (isServed || sent.taken >= thresholdOf(record)) record.holdsImages = undefined;
  if (record.holdsImages) warnOfHeldImages(record);
  if (sent.failed.length > 0 && sent.taken === 0 && !isServed)
    throw new Fatal(
      "no server has the new section yet, and the volumes open as before",
      Exit.failure,
      "mend that, and run this again",
    );
  if (doubts.length === 0) {
    const isRetiring = wishes.isRotation || record.retiring.length > 0;
    await retireSlots(plan, record, signal);
    if (isRetiring) sayLeftovers(plan, record);
    record.mayReplace = undefined;
  }
  if (!needsHand && sent.failed.length === 0 && isServed) dropSections();

  const hasBuilt = !record.holdsImages && (await renewImages(progress, signal));
  // With no server to ask, it could only fail.
  const isWorthChecking = !record.holdsImages && (isServed || sent.taken > 0);
  const checked = isWorthChecking ? await check(progress, !hasBuilt, signal) : undefined;
  const hasFailed = sayWhatIsLeft(progress, situation);
  const isIdle = !progress.hasChanged && !hasBuilt && !checked?.hasBuilt && !needsHand;
  if (checked?.ok && !hasFailed && isIdle) say("nothing had to be changed");
  const unfinished = `NOT FINISHED: see above${checked?.ok ? "; the next boot would unlock all the same" : ""}`;
  const verdict = !checked || (hasFailed && checked.ok) ? unfinished : checked.verdict;
  // In a pipe, the next `setup` gives the verdict.
  if (wishes.output !== "-" || !needsHand) report(wishes, `${printable(verdict)}\n`);
  warnOfChecker(progress);
  return hasFailed || checked?.ok === false ? Exit.failure : Exit.ok;
}
