/** The audit trail of what a change of the files does to clients. */
import { audit, type EventName } from "../audit";
import type { ClientConfig } from "../config/clients";
import { log, PROGRAM } from "../log";
import type { ClientRecord } from "../state/record";

function tell(event: EventName, client: string, by: string, detail: string = ""): void {
  audit({ event, client, by, message: `${event} ${client} after ${by}${detail}` });
}

export function auditChanges(before: ClientRecord[], after: ClientRecord[], by: string): void {
  const gone = new Map<string, ClientRecord>();
  for (const record of before) gone.set(record.name, record);
  for (const { name, keyId, enabled, enabledInFile, removed } of after) {
    const old = gone.get(name);
    const remedy = `"${PROGRAM} enable" undoes that`;
    if (removed) {
      if (!old) log("WARNING", `${name} was removed earlier, and stays so; ${remedy}`);
      continue;
    }
    gone.delete(name);
    const isBarred = !enabled && enabledInFile;
    const why = isBarred ? `, as its key is disabled; ${remedy}` : "";
    if (!old || old.removed) tell("added", name, by, enabled ? "" : `; it is disabled${why}`);
    else if (old.enabled !== enabled) tell(enabled ? "enabled" : "disabled", name, by, why);
    if (old?.keyId && old.keyId !== keyId)
      tell("changed", name, by, `: its key ID is now ${keyId.toLowerCase()}`);
  }
  const heirs = new Map<string, string>();
  for (const { keyId, name, removed } of gone.size > 0 ? after : [])
    if (keyId && !removed) heirs.set(keyId, name);
  for (const { name, keyId, removed } of gone.values()) {
    const heir = heirs.get(keyId);
    if (!removed)
      tell(heir ? "changed" : "removed", name, by, heir ? `: its key is now that of ${heir}` : "");
  }
}

const SETTINGS = {
  approvalDelay: "approval_delay",
  approvalDuration: "approval_duration",
  approvedByDefault: "approved_by_default",
  checker: "checker",
  extendedTimeout: "extended_timeout",
  host: "host",
  interval: "interval",
  secret: "secret",
  timeout: "timeout",
} as const;

/** It names the settings, and never their values. */
export function auditSettings(before: ClientConfig, after: ClientConfig, by: string): void {
  const names = (Object.keys(SETTINGS) as (keyof typeof SETTINGS)[]).flatMap(
    (key: keyof typeof SETTINGS): string[] => (before[key] === after[key] ? [] : [SETTINGS[key]]),
  );
  if (names.length > 0) tell("changed", after.name, by, `: ${names.join(", ")}`);
}
