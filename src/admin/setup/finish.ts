/** The end of `setup`: old slots, images, `check`, and what is left for a person to do. */
import { networkInterfaces } from "node:os";
import { Exit, Fatal } from "../../base/errors";
import { writeAll } from "../../base/files";
import { say } from "../../base/log";
import { printable } from "../../base/text";
import type { KeyFiles } from "../../keys/files";
import type { Header } from "../../volumes/header";
import type { Finding } from "../check/finding";
import { lineOf } from "../check/report";
import { type Request, runChecks, verdictOf } from "../check/run";
import { adviseCarrying } from "../enroll/advice";
import { describeChecker } from "../enroll/section";
import { buildImages, inspectImages } from "./images";
import { headersOf, type Plan, retiringSlots } from "./plan";
import { type SetupRecord, saveRecord } from "./record";
import type { Sent } from "./sending";
import type { Standing } from "./servers";
import { retireSlots, sayLeftovers } from "./slots";
import type { Wishes } from "./wishes";
import { dropSection, SECTION_PATH } from "./workspace";

export interface Progress {
  wishes: Wishes;
  record: SetupRecord;
  plan: Plan;
  enrolment: Parameters<typeof describeChecker>[0];
  files: KeyFiles;
  lock: number;
  sent: Sent;
  standing: Standing;
  /** No server takes the section through ssh, so a person carries it. */
  isCarried: boolean;
  hasNewSettings: boolean;
  hasChanged: boolean;
}

const AGAIN = "then run mandos-unlock setup again, which goes on from here";

/** stdout may be the section's. */
const report = ({ output }: Wishes, text: string): void =>
  writeAll(output === "-" ? 2 : 1, Buffer.from(text));

/** Why it is not certain that every server has the present secret. */
function objections({ standing, record, sent }: Progress): string[] {
  const { current, stale, unknown } = standing;
  const found = [
    ...stale.map(({ label }: Standing["stale"][number]): string => `${label} has another secret`),
    ...sent.failed.map((to: string): string => `${to} did not take the section`),
    ...unknown,
  ];
  const expected = record.targets.length + sent.foreign.length;
  if (found.length === 0 && current.length < Math.max(expected, 1))
    found.push(
      `only ${current.length} of ${Math.max(expected, 1)} servers gave the present secret`,
    );
  return found;
}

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

function adviseHand({ wishes: { output = SECTION_PATH }, enrolment }: Progress): void {
  say(`${describeChecker(enrolment)}, or it soon disables it; --host and --checker change that`);
  if (output === "-") {
    say("once each server has the section, run mandos-unlock setup here again");
    return;
  }
  const fate = output === SECTION_PATH ? "; it is gone after a reboot" : ", and delete it here";
  say(`next: copy ${output} to each server that lacks it, as section.conf${fate}`);
  adviseCarrying(enrolment.name);
  say(AGAIN);
}

function ownAddress(): string {
  const all = Object.values(networkInterfaces()).flat();
  const isRouted = (one: (typeof all)[number]): boolean => !!one && !one.internal && !one.scopeid;
  return all.find(isRouted)?.address ?? "ADDRESS";
}

function sayPrecautions({ sent, enrolment }: Progress): void {
  if (sent.taken === 0) return;
  say(
    "leave no credential for a server on this machine, be it an ssh key or a password: whoever took this machine could enable it there again",
  );
  if (sent.unchecked.length === 0) say(`${describeChecker(enrolment)}, or it disables it`);
}

/** It comes last, since `check` cannot see it coming. */
function warnOfChecker({ sent, enrolment }: Progress): void {
  if (sent.unchecked.length === 0) return;
  say(
    `warning: ${sent.unchecked.join(" and ")} will disable this machine within minutes: ${describeChecker(enrolment)}; mend that, or run: mandos-unlock setup --host ${ownAddress()}`,
  );
}

export async function finish(progress: Progress, signal: AbortSignal): Promise<number> {
  const { wishes, record, plan, sent, standing, isCarried } = progress;
  const isServed = standing.current.length > 0;
  if (sent.failed.length > 0 && sent.taken === 0 && !isServed)
    throw new Fatal(
      "no server has the section yet, and the volumes open as before",
      Exit.failure,
      "mend that, and run this again",
    );
  const doubts = objections(progress);
  const hasOld = headersOf(plan.volumes).some(
    (header: Header): boolean => retiringSlots(header, record.retiring).length > 0,
  );
  if (doubts.length === 0) {
    await retireSlots(plan, record, signal);
    if (wishes.isRotation || hasOld) sayLeftovers(plan, record);
    record.mayReplace = undefined;
  }
  const isShort = standing.current.length < record.targets.length + sent.foreign.length;
  const needsHand =
    standing.stale.length > 0 ||
    (sent.foreign.length > 0 && (isShort || progress.hasNewSettings)) ||
    (isCarried && (!isServed || progress.hasNewSettings));
  if (!needsHand && sent.failed.length === 0 && isServed) dropSection();

  const hasBuilt = await renewImages(progress, signal);
  // With no server to ask, it could only fail.
  const checked = isServed || sent.taken > 0 ? await check(progress, !hasBuilt, signal) : undefined;
  if (isServed || !isCarried || hasOld) for (const doubt of doubts) say(doubt);
  const isUnfinished = hasOld && doubts.length > 0;
  if (isUnfinished)
    say(
      `the old slot stays until every server has shown the new key; see to those above, or name one that is gone for good with --forget; ${AGAIN}`,
    );
  if (needsHand) adviseHand(progress);
  sayPrecautions(progress);
  const hasFailed =
    sent.failed.length > 0 || (isShort && !isCarried) || (wishes.isRotation && doubts.length > 0);
  if (
    checked?.ok &&
    !hasFailed &&
    !needsHand &&
    !progress.hasChanged &&
    !hasBuilt &&
    !checked.hasBuilt
  )
    say("nothing had to be changed");
  const lines = [
    ...(checked ? [checked.verdict] : []),
    ...(hasFailed || !checked
      ? ["NOT FINISHED: not every server has been shown to have the section"]
      : []),
  ];
  for (const line of lines) report(wishes, `${printable(line)}\n`);
  warnOfChecker(progress);
  return hasFailed || checked?.ok === false ? Exit.failure : Exit.ok;
}
