/** What is remembered of one client, and how it combines with clients.conf. No I/O, no clock. */
import { createHmac } from "node:crypto";
import { basename } from "node:path";
import { xchacha20poly1305 } from "@noble/ciphers/chacha.js";
import { type Cipher, managedNonce } from "@noble/ciphers/utils.js";
import type { ClientConfig, Enrolment, Tunables } from "../config/clients";

/** A run-time value, which holds for as long as the file still has the value that it replaced. */
interface Override<T> {
  file: T;
  value: T;
}

export type Overrides = { [Key in keyof Tunables]?: Override<Tunables[Key]> } & {
  /** `file` is a digest, and `value` is encrypted. */
  secret?: Override<string>;
};

/** Times are milliseconds since 1970. */
export interface ClientRecord {
  name: string;
  /** Empty for a client that has only a fingerprint, and in a record from format 1. */
  keyId: string;
  enabled: boolean;
  enabledInFile: boolean;
  /** While that is false: which file has the section, and whether the section itself says no. */
  offIn?: { file: string; isOwn: boolean };
  /** Nothing but the file has disabled it. */
  isOffByFile?: boolean;
  /** After a removal, the digests of the enrolments that were removed, split by spaces. */
  removed: string | null;
  /** It was disabled when it was removed, and its key stays so. */
  barsKey?: boolean;
  created: number;
  lastEnabled: number | null;
  expires: number | null;
  /** The timeout that `expires` was computed with. */
  timeout: number;
  lastCheckedOk: number | null;
  lastCheckerStatus: number;
  lastApprovalRequest: number | null;
  overrides: Overrides;
}

export const CheckerStatus = { ok: 0, killed: -1, none: -2 } as const;

function derive({ secret }: Enrolment, purpose: string): Buffer {
  return createHmac("sha256", Buffer.from(secret, "base64")).update(purpose).digest();
}

const secretDigest = (config: ClientConfig): string => derive(config, "digest").toString("hex");

const enrolment = (config: Enrolment): string =>
  derive(config, `enrolment ${config.keyId} ${config.enabled}`).toString("hex");

/** Keyed by the secret in clients.conf, so the state alone gives nothing away. */
const secretCipher = (config: ClientConfig): Cipher =>
  managedNonce(xchacha20poly1305)(derive(config, "key"));

export function tunable<Key extends keyof Tunables>(
  config: ClientConfig,
  record: ClientRecord,
  key: Key,
): Tunables[Key] {
  return (record.overrides[key]?.value ?? config[key]) as Tunables[Key];
}

export function secretOf(config: ClientConfig, { overrides }: ClientRecord): Buffer {
  if (!overrides.secret) return Buffer.from(config.secret, "base64");
  return Buffer.from(secretCipher(config).decrypt(Buffer.from(overrides.secret.value, "base64")));
}

export function withTunable<Key extends keyof Tunables>(
  config: ClientConfig,
  record: ClientRecord,
  key: Key,
  value: Tunables[Key],
): ClientRecord {
  const overrides: Overrides = { ...record.overrides, [key]: { file: config[key], value } };
  if (value === config[key]) delete overrides[key];
  if (key !== "timeout") return { ...record, overrides };
  const timeout = Number(value);
  const expires = record.expires === null ? null : record.expires + timeout - record.timeout;
  return { ...record, overrides, timeout, expires };
}

export function withSecret(
  config: ClientConfig,
  record: ClientRecord,
  secret: Buffer,
): ClientRecord {
  const value = Buffer.from(secretCipher(config).encrypt(secret)).toString("base64");
  return {
    ...record,
    overrides: { ...record.overrides, secret: { file: secretDigest(config), value } },
  };
}

export function enabled(record: ClientRecord, now: number): ClientRecord {
  if (record.enabled || record.removed) return record;
  return {
    ...record,
    enabled: true,
    isOffByFile: undefined,
    lastEnabled: now,
    expires: now + record.timeout,
  };
}

export function disabled(record: ClientRecord): ClientRecord {
  return { ...record, enabled: false, isOffByFile: undefined, expires: null };
}

export function removed(config: ClientConfig, record: ClientRecord): ClientRecord {
  const digests = [config, ...(config.replaced ? [config.replaced] : [])].map(enrolment);
  return { ...disabled(record), removed: digests.join(" ") };
}

/** Whether it was removed, and the section has been enrolled anew since. */
export function isOutdated(config: ClientConfig, record: ClientRecord): boolean {
  return !!record.removed && !record.removed.includes(enrolment(config));
}

/** No check has failed since the last that succeeded, or since it was new. */
export function isWell({ lastCheckerStatus }: ClientRecord): boolean {
  return lastCheckerStatus === CheckerStatus.ok || lastCheckerStatus === CheckerStatus.none;
}

export function postponed(record: ClientRecord, ms: number): ClientRecord {
  return record.expires === null ? record : { ...record, expires: record.expires + Math.round(ms) };
}

export function grantedUntil(record: ClientRecord, time: number): ClientRecord {
  return record.enabled && (record.expires ?? 0) < time ? { ...record, expires: time } : record;
}

export function checkedOk(record: ClientRecord, now: number): ClientRecord {
  const expires = record.enabled ? now + record.timeout : null;
  return { ...record, lastCheckedOk: now, lastCheckerStatus: CheckerStatus.ok, expires };
}

/** The record of a disabled key of which nothing else is known. */
export function barOf(name: string, keyId: string): ClientRecord {
  return {
    name,
    keyId,
    enabled: false,
    enabledInFile: true,
    removed: null,
    created: 0,
    lastEnabled: null,
    expires: null,
    timeout: 0,
    lastCheckedOk: null,
    lastCheckerStatus: CheckerStatus.none,
    lastApprovalRequest: null,
    overrides: {},
  };
}

/** Whether a change from no to yes is somebody's wish for this very client. */
function isMeant(config: ClientConfig, { offIn, isOffByFile }: ClientRecord): boolean {
  // Format 1 does not say where the no stood.
  if (!offIn) return true;
  // Otherwise another section has taken its place.
  if (offIn.file !== basename(config.file)) return false;
  // A change in [DEFAULT] undoes only what [DEFAULT] did.
  return offIn.isOwn || config.hasSwitch || !!isOffByFile;
}

/** Follows a change of `enabled` in the files. */
function switched(config: ClientConfig, record: ClientRecord, now: number): ClientRecord {
  if (!config.enabled) {
    const offIn = { file: basename(config.file), isOwn: config.hasSwitch };
    const isNew = record.enabledInFile && record.enabled;
    return {
      ...(isNew ? { ...disabled(record), isOffByFile: true } : record),
      enabledInFile: false,
      offIn,
    };
  }
  const mayReturn = config.lacksDefaults && !config.hasSwitch && record.offIn?.isOwn === false;
  if (record.enabledInFile || mayReturn) return record;
  const next = { ...record, enabledInFile: true, offIn: undefined, isOffByFile: undefined };
  return isMeant(config, record) ? enabled(next, now) : next;
}

function fresh(config: ClientConfig, now: number): ClientRecord {
  const { name, keyId, timeout } = config;
  const record = enabled({ ...barOf(name, keyId), created: now, timeout }, now);
  return config.enabled ? record : { ...switched(config, record, now), lastEnabled: null };
}

/** Run-time changes win, except where the line in clients.conf has changed since they were made. */
export function merged(
  config: ClientConfig,
  saved: ClientRecord | undefined,
  now: number,
): ClientRecord {
  if (!saved || isOutdated(config, saved)) return fresh(config, now);
  const overrides: Overrides = { ...saved.overrides };
  for (const key of Object.keys(overrides) as (keyof Overrides)[]) {
    const inFile = key === "secret" ? secretDigest(config) : config[key];
    if (overrides[key]?.file !== inFile) delete overrides[key];
  }
  const timeout = overrides.timeout?.value ?? config.timeout;
  let { expires } = saved;
  if (expires !== null && timeout > saved.timeout) expires += timeout - saved.timeout;
  // A shorter timeout counts from now, so that an edit does not disable healthy clients at once.
  // A deadline beyond the old one is an extension, and stays.
  if (expires !== null && timeout < saved.timeout && expires <= now + saved.timeout)
    expires = Math.min(expires, now + timeout);
  let record: ClientRecord = { ...saved, keyId: config.keyId, overrides, timeout, expires };
  // A machine that was installed anew could not answer checks meanwhile.
  if (config.keyId !== saved.keyId) record = grantedUntil(record, now + timeout);
  return switched(config, record, now);
}

/**
 * After the server was down. A client that was well gets a whole timeout, or else a power cut would
 * disable the machines that it switched off.
 */
export function resumed(config: ClientConfig, record: ClientRecord, now: number): ClientRecord {
  if (!record.enabled) return record;
  // A clock that was set back must not lend a client more time than it can ever have.
  const longest = Math.max(record.timeout, tunable(config, record, "extendedTimeout"));
  const expires = Math.min(record.expires ?? now, now + longest);
  if (isWell(record)) return grantedUntil({ ...record, expires }, now + record.timeout);
  return expires > now ? { ...record, expires } : disabled(record);
}
