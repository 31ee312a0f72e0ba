/** Matches what is remembered with the sections that there are now. A disable follows its key. */
import type { ClientConfig } from "../config/clients";
import { type ClientRecord, disabled, grantedUntil, isOutdated, merged } from "./record";

export interface Roster {
  /** One for each section, in their order. Of those with one key, the first is served. */
  records: ClientRecord[];
  /** Of keys whose section has gone, if there is something to remember. */
  retired: ClientRecord[];
}

export const NO_ROSTER: Roster = { records: [], retired: [] };

/** Without a key, the name has to do. */
export const identityOf = ({ keyId, name }: Pick<ClientRecord, "keyId" | "name">): string =>
  keyId || `[${name}]`;

/** For each key, the record of the section that is served. */
function servedOf(records: ClientRecord[]): Map<string, ClientRecord> {
  const served = new Map<string, ClientRecord>();
  for (const record of records)
    if (!record.removed && !served.has(identityOf(record))) served.set(identityOf(record), record);
  return served;
}

/** For each disabled key, the record that says so. */
function barsOf({ records, retired }: Roster): Map<string, ClientRecord> {
  const bars = new Map<string, ClientRecord>();
  const lone = [...records, ...retired].filter(({ barsKey }: ClientRecord): boolean => !!barsKey);
  for (const record of [...retired, ...servedOf(records).values(), ...lone])
    if (!record.enabled && (!record.removed || record.barsKey))
      bars.set(identityOf(record), record);
  return bars;
}

/** A section that was renamed, or has come back, goes on where its key left off. */
function inherit(config: ClientConfig, from: ClientRecord, now: number): ClientRecord {
  // Its `enabled = no` may have got lost on the way, which is not a person's yes.
  const file = config.enabled ? { enabledInFile: true, offIn: undefined } : {};
  const record = merged(config, { ...from, name: config.name, ...file }, now);
  return from.expires === null ? grantedUntil(record, now + record.timeout) : record;
}

/** Disables the sections that have a disabled key, and returns the keys that found no section. */
function passOn(
  bars: Map<string, ClientRecord>,
  records: ClientRecord[],
  before: Map<string, ClientRecord>,
): Map<string, ClientRecord> {
  const served = servedOf(records);
  const holdsBar = (record: ClientRecord): boolean => {
    const bar = bars.get(identityOf(record));
    return !!bar && !bar.removed && bar === before.get(record.name);
  };
  // Only a change of `enabled` in the file can have enabled the very same section.
  const lifted = new Set(
    records
      .filter((record: ClientRecord): boolean => record.enabled && holdsBar(record))
      .map(identityOf),
  );
  const left = new Map(bars);
  for (const [index, record] of records.entries()) {
    const key = identityOf(record);
    if (!bars.has(key)) continue;
    left.delete(key);
    const isHit = before.get(record.name)?.keyId !== record.keyId || served.get(key) === record;
    if (record.removed) records[index] = { ...record, barsKey: !served.has(key) };
    else if (isHit && !lifted.has(key) && !holdsBar(record)) records[index] = disabled(record);
  }
  return left;
}

export function reconcile(configs: ClientConfig[], saved: Roster, now: number): Roster {
  const keys = new Map(
    configs.map(({ name, keyId }: ClientConfig): [string, string] => [name, keyId]),
  );
  const withKey = (record: ClientRecord): ClientRecord =>
    record.keyId === "" ? { ...record, keyId: keys.get(record.name) ?? "" } : record;
  const old = { records: saved.records.map(withKey), retired: saved.retired.map(withKey) };
  const before = new Map(
    old.records.map((one: ClientRecord): [string, ClientRecord] => [one.name, one]),
  );
  const leaving = old.records.filter(
    ({ name, keyId }: ClientRecord): boolean => keys.get(name) !== keyId,
  );
  const gone = Map.groupBy([...leaving, ...old.retired], identityOf);
  const records = configs.map((config: ClientConfig): ClientRecord => {
    const own = before.get(config.name);
    const kin = own ? [] : (gone.get(identityOf(config)) ?? []);
    const position = kin.findIndex((one: ClientRecord): boolean => !isOutdated(config, one));
    const [from] = position < 0 ? [] : kin.splice(position, 1);
    return from ? inherit(config, from, now) : merged(config, own, now);
  });
  const bars = passOn(barsOf(old), records, before);
  const retired = [...gone.values()].flat().flatMap((record: ClientRecord): ClientRecord[] => {
    const isBar = bars.get(identityOf(record)) === record;
    if (record.removed) return [{ ...record, barsKey: record.barsKey && isBar }];
    // Nor must a setting or an enable that was made at run time get lost.
    const isTuned = !record.enabledInFile || Object.keys(record.overrides).length > 0;
    const isKept = isBar || (record.enabled && isTuned);
    return isKept ? [{ ...record, expires: null }] : [];
  });
  return { records, retired };
}
