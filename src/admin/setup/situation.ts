/** How far `setup` has come with the servers, and what is left for a person to do. */
import { networkInterfaces } from "node:os";
import { say } from "../../base/log";
import type { KeyFiles } from "../../keys/files";
import type { Header } from "../../volumes/header";
import { adviseCarrying } from "../enroll/advice";
import { describeChecker } from "../enroll/section";
import { headersOf, type Plan, retiringSlots } from "./plan";
import { type SetupRecord, type Target, thresholdOf } from "./record";
import type { Sent } from "./sending";
import type { Standing } from "./servers";
import type { Wishes } from "./wishes";
import { SECTION_PATH, sharePath } from "./workspace";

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

/** Only with a threshold does the record keep those that run Debian's server. */
const serverCount = ({ record, sent }: Progress): number =>
  record.targets.length + (thresholdOf(record) > 1 ? 0 : sent.foreign.length);

/** Why it is not certain that every server has the present secret. */
function objections(progress: Progress): string[] {
  const { standing, sent } = progress;
  const { current, stale, unknown } = standing;
  const found = [
    ...stale.map(({ label }: Standing["stale"][number]): string => `${label} has another secret`),
    ...sent.failed.map((to: string): string => `${to} did not take the section`),
    ...unknown,
  ];
  const expected = serverCount(progress);
  if (found.length === 0 && current.length < Math.max(expected, 1))
    found.push(
      `only ${current.length} of ${Math.max(expected, 1)} servers gave the present secret; one on another link needs the setting server, and a second name for one needs --forget`,
    );
  return found;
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

function adviseShares({ record, sent, enrolment }: Progress): void {
  if (sent.foreign.length === 0) {
    if (sent.failed.length === 0)
      say(
        `each server needs a share of its own: name it with --to, or remove this machine there and use --forget; ${AGAIN}`,
      );
    return;
  }
  say(`${describeChecker(enrolment)}, or it soon disables it; --host and --checker change that`);
  for (const [index, { to }] of record.targets.entries())
    if (sent.foreign.includes(to))
      say(
        `next: copy ${sharePath(index)} to ${to} alone, as section.conf; it is gone after a reboot`,
      );
  adviseCarrying(enrolment.name);
  say(AGAIN);
}

function ownAddress(): string {
  const all = Object.values(networkInterfaces()).flat();
  const isRouted = (one: (typeof all)[number]): boolean => !!one && !one.internal && !one.scopeid;
  return all.find(isRouted)?.address ?? "ADDRESS";
}

/** After this long, a server that still serves us has a checker that works. */
const DOUBT_OF_CHECKER_MS = 3_600_000;

const uncheckedBy = ({ targets }: SetupRecord): string[] =>
  targets.flatMap(({ to, uncheckedAt = 0 }: Target): string[] =>
    Date.now() - uncheckedAt < DOUBT_OF_CHECKER_MS ? [to] : [],
  );

function sayPrecautions({ sent, record, enrolment }: Progress): void {
  if (sent.taken === 0) return;
  say(
    "leave no credential for a server on this machine, be it an ssh key or a password: whoever took this machine could enable it there again",
  );
  if (uncheckedBy(record).length === 0) say(`${describeChecker(enrolment)}, or it disables it`);
}

/** It comes last, since `check` cannot see it coming. */
export function warnOfChecker({ record, enrolment }: Progress): void {
  const servers = uncheckedBy(record).join(" and ");
  if (servers === "") return;
  say(
    `warning: the checker failed when it was tried, so ${servers} will disable this machine within minutes: ${describeChecker(enrolment)}; mend that, or run: mandos-unlock setup --host ${ownAddress()}`,
  );
}

interface Situation {
  isServed: boolean;
  doubts: string[];
  /** An old slot waits for the doubts to end. */
  isHeldUp: boolean;
  isShort: boolean;
  /** A person must carry the section to some server. */
  needsHand: boolean;
}

export function situationOf(progress: Progress): Situation {
  const { record, plan, sent, standing, isCarried, hasNewSettings } = progress;
  const isServed = standing.current.length >= thresholdOf(record);
  const doubts = objections(progress);
  const hasOld = headersOf(plan.volumes).some(
    (header: Header): boolean => retiringSlots(header, record.retiring).length > 0,
  );
  const isShort = standing.current.length < serverCount(progress);
  const needsHand =
    standing.stale.length > 0 ||
    (sent.foreign.length > 0 && (isShort || hasNewSettings)) ||
    (isCarried && (!isServed || hasNewSettings));
  return { isServed, doubts, isHeldUp: hasOld && doubts.length > 0, isShort, needsHand };
}

/** Says what is left to do. Returns true if that makes this run a failure. */
export function sayWhatIsLeft(progress: Progress, situation: Situation): boolean {
  const { wishes, record, sent, standing, isCarried } = progress;
  const { isServed, doubts, isHeldUp, isShort, needsHand } = situation;
  const isAnswered = isServed || standing.stale.length > 0;
  if (isAnswered || !isCarried) for (const doubt of doubts) say(doubt);
  if (isHeldUp && isAnswered)
    say(
      `the old slot stays until every server has shown the new key; see to those above, or name one that is gone for good with --forget; ${AGAIN}`,
    );
  const absent = doubts.length > 0 ? [] : record.retiring;
  for (const { uuid, slot } of absent)
    say(
      `the old key still opens slot ${slot} of UUID=${uuid}, which is not here; attach it, or name it with --forget; ${AGAIN}`,
    );
  if (needsHand) (thresholdOf(record) > 1 ? adviseShares : adviseHand)(progress);
  sayPrecautions(progress);
  // The rest of that pipe is still to come.
  if (wishes.output === "-" && isCarried) return false;
  const isRotating = wishes.isRotation ? doubts.length > 0 : isHeldUp && isAnswered;
  return sent.failed.length > 0 || (isShort && !isCarried) || isRotating || absent.length > 0;
}
