/** Turns the output of `mandos-ctl --dump-json` into records. */
import { causeOf } from "../../base/errors";
import { asBoolean, asInteger, asText, TUNABLES } from "../clients/properties";
import type { ClientConfig, Tunables } from "../config/clients";
import { barOf, type ClientRecord, disabled, tunable, withTunable } from "./record";
import { identityOf, type Roster } from "./roster";

type Fields = Record<string, unknown>;

/** The dump may be older than the file, so of these the stricter value counts. */
const IS_STRICTER: { [Key in keyof Tunables]?: (value: unknown, other: unknown) => boolean } = {
  approvedByDefault: (value: unknown): boolean => value === false,
  approvalDelay: (value: unknown, other: unknown): boolean => Number(value) > Number(other),
};

export interface Imported extends Roster {
  warnings: string[];
}

const isObject = (value: unknown): value is Fields =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** Mandos writes UTC without a zone, and nothing for never. */
function asTime(value: unknown): number | null {
  if (value === "") return null;
  const isTime = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?$/.test(asText(value));
  const time = isTime ? Date.parse(`${value}Z`) : Number.NaN;
  if (Number.isNaN(time)) throw new Error("it must be a time such as 2024-01-31T12:00:00");
  return time;
}

function parseDump(text: string): Map<string, Fields> {
  let dump: unknown;
  try {
    dump = JSON.parse(text);
  } catch {
    // The parser's own message would quote the file, which may be clients.conf by mistake.
    throw new Error("it is not JSON, or is cut short");
  }
  if (!isObject(dump) || !Object.values(dump).every(isObject)) {
    throw new Error("it is not the output of mandos-ctl --dump-json");
  }
  return new Map(Object.entries(dump) as [string, Fields][]);
}

function convert(
  config: ClientConfig,
  fields: Fields,
  start: ClientRecord,
  warnings: string[],
): ClientRecord {
  const field = <T>(name: string, check: (value: unknown) => T): T => {
    try {
      return check(fields[name]);
    } catch (error) {
      throw new Error(`${name} of "${config.name}": ${causeOf(error)}`);
    }
  };
  let record = start;
  for (const { name, key, check } of TUNABLES) {
    const [dumped, ours] = [field(name, check), tunable(config, start, key)];
    if (dumped === ours) continue;
    const isKept = IS_STRICTER[key]?.(ours, dumped);
    if (!isKept) record = withTunable(config, record, key, dumped);
    const [there, here] = [dumped, ours].map((value: unknown): string => JSON.stringify(value));
    const outcome = isKept ? `keeping ${here}, which is stricter` : `taking ${there}`;
    warnings.push(
      `${name} of "${config.name}" is ${there} in the dump and ${here} here; ${outcome}`,
    );
  }
  record = {
    ...record,
    enabled: field("Enabled", asBoolean) && !record.removed,
    created: field("Created", asTime) ?? record.created,
    lastEnabled: field("LastEnabled", asTime),
    expires: field("Expires", asTime),
    lastCheckedOk: field("LastCheckedOK", asTime),
    lastCheckerStatus: field("LastCheckerStatus", (value: unknown): number =>
      asInteger(value, -2, 255),
    ),
    lastApprovalRequest: field("LastApprovalRequest", asTime),
  };
  return record.enabled ? record : disabled(record);
}

/** The keys that are disabled in the dump, with the names that they have there. */
function disabledKeys(dump: Map<string, Fields>): Map<string, string> {
  const keys = new Map<string, string>();
  for (const [name, { KeyID: id, Enabled: isEnabled }] of dump) {
    const keyId = typeof id === "string" ? id.toUpperCase() : "";
    if (isEnabled !== true && isEnabled !== 1) keys.set(identityOf({ keyId, name }), name);
  }
  return keys;
}

/**
 * `own` is what we would start with, and `known` are the names in our own state. In doubt a client
 * is disabled: that takes one command to undo, and a leaked secret does not.
 */
export function importDump(
  text: string,
  configs: ClientConfig[],
  own: Roster,
  known: Set<string>,
): Imported {
  const dump = parseDump(text);
  const barred = disabledKeys(dump);
  const warnings: string[] = [];
  const records = own.records.map((start: ClientRecord, index: number): ClientRecord => {
    const config = configs[index] as ClientConfig;
    const fields = dump.get(config.name);
    const record = fields ? convert(config, fields, start, warnings) : start;
    const disable = (reason: string): ClientRecord => {
      if (record.enabled || start.enabled) warnings.push(`"${config.name}" ${reason}`);
      return disabled(record);
    };
    if (!fields && !known.has(config.name))
      return disable("is not in the dump, so it starts disabled");
    if (!record.enabled || barred.has(identityOf(start)))
      return disable("is disabled in the dump, by its name or its key, and stays so");
    return start.enabled
      ? record
      : disable("is enabled in the dump but disabled here, and stays so");
  });
  const names = new Set(records.map(({ name }: ClientRecord): string => name));
  for (const name of dump.keys())
    if (!names.has(name)) warnings.push(`"${name}" is not in clients.conf, and is left out`);
  for (const record of records) barred.delete(identityOf(record));
  const retired = [...barred].map(
    ([key, name]: [string, string]): ClientRecord => barOf(name, key.startsWith("[") ? "" : key),
  );
  return { records, retired: [...own.retired, ...retired], warnings };
}
