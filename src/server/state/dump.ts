/** Turns the output of `mandos-ctl --dump-json` into records. */
import { causeOf } from "../../base/errors";
import { asBoolean, asInteger, asText, TUNABLES } from "../clients/properties";
import type { ClientConfig } from "../config/clients";
import { type ClientRecord, disabled, merged, withTunable } from "./record";

type Fields = Record<string, unknown>;

export interface Imported {
  records: ClientRecord[];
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

function convert(config: ClientConfig, fields: Fields, start: ClientRecord): ClientRecord {
  const field = <T>(name: string, check: (value: unknown) => T): T => {
    try {
      return check(fields[name]);
    } catch (error) {
      throw new Error(`${name} of "${config.name}": ${causeOf(error)}`);
    }
  };
  let record = start;
  for (const { name, key, check } of TUNABLES) {
    record = withTunable(config, record, key, field(name, check));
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

/** In doubt a client is disabled: that takes one command to undo, and a leaked secret does not. */
export function importDump(
  text: string,
  configs: ClientConfig[],
  saved: Map<string, ClientRecord>,
  now: number,
): Imported {
  const dump = parseDump(text);
  const unmatched = new Set(dump.keys());
  const warnings: string[] = [];
  const records = configs.map((config: ClientConfig): ClientRecord => {
    const { name } = config;
    const fields = dump.get(name);
    const own = merged(config, saved.get(name), now);
    unmatched.delete(name);
    if (!fields) {
      if (saved.has(name)) return own;
      warnings.push(`"${name}" is not in the dump, so it starts disabled`);
      return disabled(own);
    }
    const record = convert(config, fields, own);
    if (!record.enabled || own.enabled || !saved.has(name)) return record;
    warnings.push(`"${name}" is enabled in the dump but was disabled here, and stays so`);
    return disabled(record);
  });
  for (const name of unmatched) warnings.push(`"${name}" is not in clients.conf, and is left out`);
  return { records, warnings };
}
