/** What an operator can do to a client, by our own commands and by D-Bus alike. */
import { audit, type EventName } from "../audit";
import { type ClientRecord, disabled, enabled, removed } from "../state/record";
import type { Client } from "./client";
import type { Edit } from "./keeper";
import type { Registry } from "./registry";

export interface Target {
  registry: Registry;
  client: Client;
  /** Who asks. */
  by: string;
}

/** The disk failed. The message says what came of the request. */
export class NotSaved extends Error {}

function tell(event: EventName, client: Client, by: string, detail: string = ""): void {
  const [address] = client.waiting;
  const message = `${event} ${client.name} on request of ${by}${detail}`;
  audit({ event, client: client.name, address, by, message });
}

async function propose(registry: Registry, clients: Client[], edit: Edit): Promise<void> {
  const proposals = clients.map(
    (one: Client): Promise<string | undefined> => registry.propose(one, edit),
  );
  const [problem] = await Promise.all(proposals);
  if (problem) throw new NotSaved(`nothing was changed: ${problem}`);
}

/** It takes effect whatever the disk does. */
async function shutOut(
  target: Target,
  event: EventName,
  edit: Edit,
  twins: Client[],
): Promise<void> {
  const { registry, client, by } = target;
  const others = twins.map((twin: Client): Promise<unknown> => registry.impose(twin, disabled));
  const [problem] = await Promise.all([registry.impose(client, edit), ...others]);
  tell(event, client, by);
  for (const twin of twins) tell("disabled", twin, by, `, as it has the key of ${client.name}`);
  if (problem) throw new NotSaved(`${client.name} is disabled, but: ${problem}`);
}

const reinstated = (record: ClientRecord): ClientRecord =>
  record.removed ? { ...record, removed: null, barsKey: false } : record;

/** Enables the key, so other sections with it too. It also brings back one that was removed. */
export async function enable({ registry, client, by }: Target): Promise<void> {
  const twins = registry.twinsOf(client);
  await propose(
    registry,
    registry.kinOf(client),
    (record: ClientRecord, now: number): ClientRecord => {
      if (record.name === client.name) return enabled(reinstated(record), now);
      return record.removed ? { ...record, barsKey: false } : enabled(record, now);
    },
  );
  for (const one of [client, ...twins]) tell("enabled", one, by);
}

export function disable(target: Target): Promise<void> {
  return shutOut(target, "disabled", disabled, target.registry.twinsOf(target.client));
}

/** Another section with its key takes over. If the key was disabled, it stays so either way. */
export function remove(target: Target): Promise<void> {
  const { registry, client } = target;
  const twins = registry.twinsOf(client);
  const isBarred =
    !client.record.enabled &&
    (twins.length === 0 || registry.withKey(client.config.keyId) === client);
  const edit = (record: ClientRecord): ClientRecord =>
    record.removed
      ? { ...record }
      : { ...removed(client.config, record), barsKey: isBarred && twins.length === 0 };
  return shutOut(target, "removed", edit, isBarred ? twins : []);
}

/** For a section that was removed and is added again. It enables no disabled key. */
export async function readmit({ registry, client, by }: Target): Promise<void> {
  const bars = ({ record }: Client): boolean =>
    record.removed ? record.barsKey !== false : !record.enabled;
  const isBarred = !client.config.enabled || registry.kinOf(client).some(bars);
  await propose(
    registry,
    [client],
    (record: ClientRecord, now: number): ClientRecord =>
      isBarred ? reinstated(record) : enabled(reinstated(record), now),
  );
  tell("added", client, by);
}

export function decide({ client, by }: Target, isApproved: boolean): void {
  const where = client.waiting.length > 0 ? `; it waits at ${client.waiting.join(", ")}` : "";
  tell(isApproved ? "approved" : "denied", client, by, where);
  client.approve(isApproved);
}

/** `what` names the setting, and never a secret's value. */
export async function change(target: Target, what: string, edit: Edit): Promise<void> {
  await propose(target.registry, [target.client], edit);
  tell("changed", target.client, target.by, `: ${what}`);
}
