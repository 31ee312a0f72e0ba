/** What happens to clients: for the log, `watch`, event_command and the metrics alike. */
import { type Level, log, type Throttle } from "./log";

/** How the system log files each. All of them show at the default level. */
const LEVELS = {
  served: "INFO",
  refused: "WARNING",
  waiting: "WARNING",
  approved: "NOTICE",
  denied: "NOTICE",
  enabled: "NOTICE",
  disabled: "WARNING",
  "checker-failed": "WARNING",
  added: "NOTICE",
  changed: "NOTICE",
  removed: "NOTICE",
} as const satisfies Record<string, Level>;

export type EventName = keyof typeof LEVELS;

export interface AuditEvent {
  event: EventName;
  client: string;
  address?: string;
  /** Who asked for it. */
  by?: string;
  /** The whole line, for people. */
  message: string;
}

export const listeners = new Set<(event: AuditEvent) => void>();

/** Since the start. */
export const counts = {
  events: new Map(Object.keys(LEVELS).map((name: string): [string, number] => [name, 0])),
  unknownKeys: 0,
  checksPassed: 0,
  checksFailed: 0,
};

export function audit(entry: AuditEvent, throttle?: Throttle): void {
  counts.events.set(entry.event, (counts.events.get(entry.event) ?? 0) + 1);
  if (throttle && !throttle.admits()) return;
  log(LEVELS[entry.event], entry.message, "WARNING");
  for (const listener of listeners) listener(entry);
}
