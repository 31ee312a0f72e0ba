/** Which server gets which share, and how they change over without a moment in which none fit. */
import { Exit, Fatal } from "../../base/errors";
import { bestHolding, type Holding, isEnough, MAX_SHARES, type Share } from "../../volumes/shares";
import { dealKeys } from "../enroll/secret";
import { type SetupRecord, type Target, thresholdOf } from "./record";
import { type Answer, areEqual, type Keyring, keyringFrom, offersOf, sharesOf } from "./servers";

/** For each of the record's targets, in order, the shares that it is to hold. */
export type Deal = Share[][];

export const setOf = (deal: Deal | undefined): string => deal?.[0]?.[0]?.set ?? "";

export function requireServers(record: SetupRecord, output: string | undefined): void {
  const threshold = thresholdOf(record);
  const count = record.targets.length;
  if (threshold === 1) return;
  const refusal = (cause: string, remedy: string): Fatal =>
    new Fatal(`${cause}, so nothing was changed`, Exit.usage, remedy);
  if (output !== undefined)
    throw refusal(
      "with a threshold each server needs a section of its own, and --output takes one",
      "use --to, or mandos-unlock enroll --threshold",
    );
  if (count < threshold || count > MAX_SHARES)
    throw refusal(
      `a threshold of ${threshold} needs from ${threshold} to ${MAX_SHARES} servers, not ${count}`,
      "name each with --to, or lower --threshold",
    );
}

/** Such as `enroll --threshold` made. A whole secret in their place would undo their purpose. */
export function refuseUnknownShares(record: SetupRecord, answers: Answer[]): void {
  const [share] = sharesOf(answers).flat();
  if (share && record.threshold === undefined)
    throw new Fatal(
      `the servers hold shares, ${share.threshold} of ${share.digests.length}, so nothing was changed`,
      Exit.usage,
      `add --threshold ${share.threshold} and a --to for each server, or --threshold 1 to give each the whole secret`,
    );
}

/** Whether fewer servers than the threshold have been able to tell the present disk key. */
export function hasBeenWeaker(record: SetupRecord, earlier: number, answers: Answer[]): boolean {
  const threshold = thresholdOf(record);
  const isWeak = ({ state, shares: [share] }: Answer): boolean =>
    state === "served" && (share?.threshold ?? 1) < threshold;
  return threshold > earlier && (record.made.length > 0 || answers.some(isWeak));
}

const withDigest = (digest: string | undefined, pool: Share[][]): Share[] =>
  pool
    .flat()
    .filter((share: Share): boolean => share.digest === digest)
    .slice(0, 1);

const heldBy = ({ shares = [] }: Target, pool: Share[][]): Share[] =>
  shares.flatMap((digest: string): Share[] => withDigest(digest, pool));

/** The record's deal, if it is one of `keys` and we have all of it. */
export async function presentDeal(
  record: SetupRecord,
  keys: Keyring,
  pool: Share[][],
): Promise<Deal | undefined> {
  const { targets } = record;
  const newest = targets.flatMap(({ shares }: Target): Share[] => withDigest(shares?.[0], pool));
  const fits = ({ set, threshold, digests }: Share): boolean =>
    set === newest[0]?.set &&
    threshold === thresholdOf(record) &&
    digests.length === targets.length;
  if (newest.length < targets.length || !newest.every(fits)) return undefined;
  if (!areEqual(await keyringFrom(newest, pool), keys)) return undefined;
  return targets.map((target: Target): Share[] => heldBy(target, pool));
}

/** The digests of the set that unlocks the machine now, unless that would undercut the new one. */
async function workingDigests(
  answers: Answer[],
  keys: Keyring,
  threshold: number,
): Promise<string[]> {
  const served = sharesOf(answers);
  const [share] = served
    .flatMap(
      (shares: Share[]): Holding<undefined> | [] => bestHolding(shares, offersOf(served)) ?? [],
    )
    .filter(isEnough)
    .flatMap(({ parts }: Holding<undefined>): Share | [] => parts[0]?.share ?? []);
  if (!share) return [];
  const old = [...((await keyringFrom([share], served)) ?? [])];
  const stays = ([name, key]: [string, Buffer]): boolean => !!keys.get(name)?.equals(key);
  return share.threshold < threshold && old.some(stays) ? [] : share.digests;
}

/** Each server keeps its own share of the working set beside the new one. Notes that in the record. */
export async function newDeal(
  record: SetupRecord,
  keys: Keyring,
  answers: Answer[],
  pool: Share[][],
): Promise<Deal> {
  const { targets } = record;
  const working = await workingDigests(answers, keys, thresholdOf(record));
  const shares = await dealKeys(keys, thresholdOf(record), targets.length);
  return targets.map((target: Target, index: number): Share[] => {
    const kept = target.shares?.find((digest: string): boolean => working.includes(digest));
    target.shares = [shares[index]?.digest ?? [], kept ?? []].flat();
    return heldBy(target, [shares, ...pool]);
  });
}

/** The targets that still need their section. One that a person has seen to needs it no more. */
export function lackingShares(
  targets: Target[],
  answers: Answer[],
  hasNewSettings: boolean,
): Target[] {
  return targets.filter((target: Target): boolean => {
    const isShown = answers.some(
      ({ shares: [share] }: Answer): boolean => !!share && share.digest === target.shares?.[0],
    );
    if (isShown && target.isForeign && !hasNewSettings)
      Object.assign(target, { isCurrent: true, isNew: undefined });
    return !isShown || !target.isCurrent;
  });
}
