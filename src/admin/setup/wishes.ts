/** What `setup` is asked to do, and how that joins what it remembers. */
import { hostname } from "node:os";
import { Exit, Fatal } from "../../base/errors";
import type { DoubtKind } from "../../settings/values";
import { hostOf, type SshSettings } from "./delivery";
import type { Holder, SetupRecord, Target } from "./record";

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

export function outdateTargets(record: SetupRecord): void {
  for (const target of record.targets) target.isCurrent = false;
}

/** `keyId` is undefined while there are no keys. Returns true if the section's settings change. */
export function applyWishes(
  record: SetupRecord,
  wishes: Wishes,
  keyId: string | undefined,
): boolean {
  if (record.keyId !== keyId || keyId === undefined) {
    // With new keys and a new host name this is a clone, which must leave the original's section alone.
    const isClone = record.keyId !== undefined && record.hostname !== hostname();
    if (isClone) record.name = record.host = record.checker = undefined;
    record.mayReplace = record.keyId !== undefined && !isClone;
    record.needsImages = true;
    outdateTargets(record);
  }
  record.hostname = hostname();
  const { forget } = wishes;
  const gone = forget.map(hostOf);
  if (wishes.to.some((to: string): boolean => gone.includes(hostOf(to))))
    throw new Fatal("one server is named by both --to and --forget", Exit.usage);
  record.targets = record.targets.filter(({ to }: Target): boolean => !gone.includes(hostOf(to)));
  record.holders = record.holders.filter((one: Holder): boolean => !isForgotten(one, forget));
  record.devices = record.devices.filter((one: string): boolean => !forget.includes(one));
  let isChanged = false;
  for (const field of ["name", "host", "checker"] as const) {
    if (wishes[field] === undefined || wishes[field] === record[field]) continue;
    if (field === "name" && record.name !== undefined) record.mayReplace = false;
    record[field] = wishes[field];
    isChanged = true;
  }
  if (isChanged) outdateTargets(record);
  return isChanged;
}

/** The remembered servers and the named ones. A server is remembered only once it has a section. */
export function targetsOf(record: SetupRecord, { to, output }: Wishes): Target[] {
  const targets = new Map<string, Target>();
  // Whoever takes the section from us carries it to the servers.
  for (const target of output === undefined ? record.targets : [])
    targets.set(hostOf(target.to), target);
  for (const one of to) {
    const known = record.targets.find(
      (target: Target): boolean => hostOf(target.to) === hostOf(one),
    );
    targets.set(hostOf(one), Object.assign(known ?? { isCurrent: false }, { to: one }));
  }
  return [...targets.values()];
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
