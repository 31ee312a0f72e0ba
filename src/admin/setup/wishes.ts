/** What `setup` is asked to do, and how that joins what it remembers. */
import { hostname } from "node:os";
import { Exit, Fatal } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { say } from "../../base/log";
import { shellWord } from "../../base/text";
import type { Entry } from "../../settings/table";
import type { DoubtKind } from "../../settings/values";
import { hostOf, type SshSettings } from "./delivery";
import {
  type Holder,
  type SetupRecord,
  type SlotReference,
  type Target,
  thresholdOf,
} from "./record";

export interface Wishes {
  to: string[];
  forget: string[];
  devices: string[];
  passfiles: string[];
  /** A file, or "-" for stdout. */
  output: string | undefined;
  name: string | undefined;
  host: string | undefined;
  checker: string | undefined;
  threshold: number | undefined;
  /** The settings that --tpm and --tpm-pcrs ask for. */
  tpm: Entry[];
  isRotation: boolean;
  mayReplace: boolean;
  isConfirmed: boolean;
  ssh: SshSettings;
  seconds: number;
  accepted: DoubtKind[];
}

/** `words` are as --forget takes them. */
export function isForgotten({ name, addresses }: Holder, words: string[]): boolean {
  const hosts = words.map((word: string): string => hostOf(word).replace(/%.*/, ""));
  return [name.toLowerCase(), ...addresses].some((one: string): boolean => hosts.includes(one));
}

/** Whether --forget names a server that may have a secret of ours. */
export function forgetsServer(
  { targets, holders }: SetupRecord,
  { forget: words }: Wishes,
): boolean {
  return (
    holders.some((one: Holder): boolean => isForgotten(one, words)) ||
    targets.some(
      ({ to, isNew }: Target): boolean => !isNew && words.map(hostOf).includes(hostOf(to)),
    )
  );
}

export function outdateTargets(record: SetupRecord): void {
  for (const target of record.targets) target.isCurrent = false;
}

const machineId = (): string | undefined => readIfPresent("/etc/machine-id")?.trim();

/** False on a machine that has been renamed or cloned since it was enrolled. */
export const isSameMachine = (record: SetupRecord): boolean =>
  record.keyId === undefined ||
  (record.hostname === hostname() && record.machineId === machineId());

/** A clone that still has the original's keys would change the original's section. */
export function requireOwnSection(record: SetupRecord): void {
  if (!isSameMachine(record))
    throw new Fatal(
      `this machine has been renamed or cloned since it was enrolled as ${record.name}, so nothing was changed`,
      Exit.failure,
      `if it is that machine, add --name ${shellWord(record.name ?? "")}; if it is a clone, run mandos-unlock keygen --force first`,
    );
}

export function noteIdentity(
  record: SetupRecord,
  { name }: Wishes,
  keyId: string | undefined,
): void {
  const isVouchedFor = name !== undefined && name === record.name;
  const hasNewKeys = record.keyId !== keyId || keyId === undefined;
  if (hasNewKeys) {
    const isClone = !isSameMachine(record) && !isVouchedFor;
    if (isClone) {
      record.name = record.host = record.checker = undefined;
      // A disk may be shared with the original.
      record.made = [];
      record.retiring = [];
    }
    record.mayReplace = record.keyId !== undefined && !isClone;
    record.needsImages = true;
    record.keyId = keyId;
    outdateTargets(record);
  }
  if (hasNewKeys || isVouchedFor) {
    record.hostname = hostname();
    record.machineId = machineId();
  }
}

function forget(record: SetupRecord, word: string): void {
  const count = (): number =>
    record.targets.length +
    record.holders.length +
    record.devices.length +
    record.made.length +
    record.retiring.length;
  const before = count();
  const stays = ({ uuid }: SlotReference): boolean => word !== `UUID=${uuid}`;
  record.targets = record.targets.filter(({ to }: Target): boolean => hostOf(to) !== hostOf(word));
  record.holders = record.holders.filter((one: Holder): boolean => !isForgotten(one, [word]));
  record.devices = record.devices.filter((one: string): boolean => one !== word);
  record.made = record.made.filter(stays);
  record.retiring = record.retiring.filter(stays);
  if (count() === before) say(`warning: --forget ${word}: nothing of that name is remembered`);
}

/** `keyId` is undefined while there are no keys. Returns true if the section's settings change. */
export function applyWishes(
  record: SetupRecord,
  wishes: Wishes,
  keyId: string | undefined,
): boolean {
  const named = wishes.to.map(hostOf);
  if (wishes.forget.some((word: string): boolean => named.includes(hostOf(word))))
    throw new Fatal("one server is named by both --to and --forget", Exit.usage);
  noteIdentity(record, wishes, keyId);
  for (const word of wishes.forget) forget(record, word);
  // Naming the servers again is how a typo is mended.
  if (named.length > 0)
    record.targets = record.targets.filter(
      ({ to, isNew }: Target): boolean => !isNew || named.includes(hostOf(to)),
    );
  let isChanged = false;
  for (const field of ["name", "host", "checker"] as const) {
    if (wishes[field] === undefined || wishes[field] === record[field]) continue;
    if (field === "name" && record.name !== undefined) record.mayReplace = false;
    record[field] = wishes[field];
    isChanged = true;
  }
  const earlier = thresholdOf(record);
  record.threshold = wishes.threshold ?? record.threshold;
  if (isChanged || thresholdOf(record) !== earlier) outdateTargets(record);
  return isChanged;
}

/** The remembered servers and the named ones, which are remembered from now on. */
export function targetsOf(record: SetupRecord, { to, output }: Wishes): Target[] {
  const named = to.map((one: string): Target => {
    const known = record.targets.find(
      (target: Target): boolean => hostOf(target.to) === hostOf(one),
    );
    const target = known ?? { to: one, isCurrent: false, isNew: true };
    if (!known) record.targets.push(target);
    return Object.assign(target, { to: one });
  });
  // Whoever takes the section from us carries it to the others.
  return output === undefined ? [...record.targets] : [...new Set(named)];
}

/** What we may change in a section that a server has for us. The rest is its operator's. */
export function oursToReplace(
  { mayReplace, host, checker }: SetupRecord,
  wishes: Wishes,
): string[] {
  return [
    ...(mayReplace || wishes.mayReplace ? ["key_id"] : []),
    ...["fingerprint", "secret", "ssh_fingerprint"],
    ...(host === undefined ? [] : ["host"]),
    ...(checker === undefined ? [] : ["checker"]),
  ];
}
