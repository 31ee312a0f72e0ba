/** One run of a client's checker. */
import type { ClientConfig, Tunables } from "../config/clients";
import { DAY } from "../config/duration";
import { type Program, startProgram } from "../program";
import type { ClientRecord } from "../state/record";
import { type Attributes, expandCommand } from "./command";
import { formatTime } from "./properties";

/** What a checker may know of its client. */
export interface Checked {
  name: string;
  objectPath: string;
  config: ClientConfig;
  record: ClientRecord;
  get<Key extends keyof Tunables>(key: Key): Tunables[Key];
}

export interface Check extends Program {
  command: string;
}

/** Times and spans are spelled as Python prints them, which is what existing checkers get. */
const time = (value: number | null): string => formatTime(value).replace("T", " ") || "None";

function span(ms: number): string {
  const days = Math.floor(ms / DAY);
  const clock = formatTime(ms % DAY).replace(/^.*T0?|\.0+$/g, "");
  return days === 0 ? clock : `${days} day${days === 1 ? "" : "s"}, ${clock}`;
}

function attributesOf(client: Checked): Attributes {
  const { config, record } = client;
  return {
    approval_delay: span(client.get("approvalDelay")),
    approval_duration: span(client.get("approvalDuration")),
    created: time(record.created),
    dbus_object_path: client.objectPath,
    enabled: record.enabled ? "True" : "False",
    expires: time(record.expires),
    fingerprint: config.fingerprint,
    host: client.get("host"),
    interval: span(client.get("interval")),
    key_id: config.keyId,
    last_approval_request: time(record.lastApprovalRequest),
    last_checked_ok: time(record.lastCheckedOk),
    last_enabled: time(record.lastEnabled),
    name: config.name,
    timeout: span(client.get("timeout")),
  };
}

export function startCheck(client: Checked): Check {
  const { script, env, shown } = expandCommand(client.get("checker"), attributesOf(client));
  return { ...startProgram(["/bin/sh", "-c", script], env), command: shown };
}
