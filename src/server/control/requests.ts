/** What the server does for each command. */
import { Fatal } from "../../base/errors";
import { settles, sleep } from "../../base/wait";
import { type AuditEvent, listeners } from "../audit";
import type { Client } from "../clients/client";
import { decide, disable, enable, readmit, remove, type Target } from "../clients/operations";
import type { Registry } from "../clients/registry";
import { PROGRAM } from "../log";
import { describeFailure } from "../program";
import { CheckerStatus } from "../state/record";
import type { Listed, Reply, Request } from "./protocol";
import type { Wire } from "./wire";

const CLIENTS_PER_LINE = 500;
const CHECK_PATIENCE_S = 15;

export interface Controlled {
  directory: string;
  registry: Registry;
  /** Resolves to the warnings. */
  reload(by: string): Promise<string[]>;
}

interface Call {
  server: Controlled;
  wire: Wire<Request, Reply>;
  by: string;
}

type Note = (text: string) => void;

const dateOf = (time: number | null): string | null =>
  time === null ? null : new Date(time).toISOString();

function listed(client: Client): Listed {
  const { name, config, record, waiting } = client;
  const status = record.lastCheckerStatus === CheckerStatus.none ? null : record.lastCheckerStatus;
  return {
    name,
    state: record.enabled ? "enabled" : "disabled",
    enabled: record.enabled,
    enabledInFile: record.enabledInFile,
    keyId: config.keyId.toLowerCase(),
    host: client.get("host"),
    file: config.file,
    deadline: dateOf(record.expires),
    lastCheck: status === null ? null : status === 0 ? "passed" : "failed",
    lastCheckStatus: status,
    lastCheckPassed: dateOf(record.lastCheckedOk),
    waiting,
  };
}

function answerWaiting(target: Target, isApproved: boolean, note: Note): void {
  const { client } = target;
  const seconds = client.get("approvalDuration") / 1000;
  if (!client.record.enabled) note(`${client.name} is disabled, and gets nothing either way`);
  else if (client.waiting.length === 0)
    note(`${client.name} is not waiting; this holds for its approval_duration of ${seconds} s`);
  decide(target, isApproved);
}

async function welcome(target: Target, note: Note): Promise<void> {
  const { client, registry } = target;
  const { name } = client;
  if (client.record.removed) await readmit(target);
  const served = registry.withKey(client.config.keyId);
  if (served && served !== client)
    note(`${name} has the key of ${served.name}, which is served instead`);
  if (!client.record.enabled)
    note(`${name} is disabled, and stays so until "${PROGRAM} enable" is run for it`);
  // One that is running may be that of the section before.
  client.checks.stop();
  const check = client.checks.now();
  const hasEnded = await settles(check, CHECK_PATIENCE_S * 1000);
  const outcome = hasEnded ? await check : undefined;
  if (outcome?.status === 0) return;
  const how = outcome ? describeFailure(outcome) : `did not end within ${CHECK_PATIENCE_S} s`;
  const fate = `unless a check succeeds within ${client.get("timeout") / 1000} s, ${name} is disabled`;
  note(`warning: the checker of ${name} ${how}${client.record.enabled ? `; ${fate}` : ""}`);
}

const ACTIONS: Record<string, (target: Target, note: Note) => unknown> = {
  enable,
  disable,
  remove,
  welcome,
  approve: (target: Target, note: Note): void => answerWaiting(target, true, note),
  deny: (target: Target, note: Note): void => answerWaiting(target, false, note),
};
/** These also take a client that was removed, while its section is there. */
const AFTER_REMOVAL: string[] = ["enable", "remove", "welcome"];

function clientsNamed(registry: Registry, command: string, names: string[]): Client[] {
  return [...new Set(names)].map((name: string): Client => {
    const client = registry.named(name);
    if (client && (!client.record.removed || AFTER_REMOVAL.includes(command))) return client;
    const cause = client ? `${name} has been removed` : `there is no client "${name}"`;
    throw new Fatal(`${cause}, so nothing was done; "${PROGRAM} list" shows the names`);
  });
}

async function watch(wire: Call["wire"]): Promise<void> {
  const tell = (event: AuditEvent): void =>
    wire.send({ event: { time: new Date().toISOString(), ...event } });
  listeners.add(tell);
  wire.send({ note: "watching; Ctrl-C ends it" });
  while (!wire.ended.aborted) await sleep(Number.POSITIVE_INFINITY, wire.ended);
  listeners.delete(tell);
}

export async function perform(request: Request, { server, wire, by }: Call): Promise<void> {
  const { registry } = server;
  const { command } = request;
  const note: Note = (text: string): void => wire.send({ note: text });
  if (command === "watch") return watch(wire);
  if (command === "reload") {
    for (const warning of await server.reload(`a reload by ${by}`)) note(warning);
    return;
  }
  const names = "names" in request ? request.names : [];
  const clients = clientsNamed(registry, command, names);
  if (command === "list") {
    const all = names.length > 0 ? clients : registry.list();
    for (let start = 0; start < all.length && !wire.ended.aborted; start += CLIENTS_PER_LINE) {
      wire.send({ clients: all.slice(start, start + CLIENTS_PER_LINE).map(listed) });
      await wire.drained();
    }
    return;
  }
  if (!Object.hasOwn(ACTIONS, command)) throw new Error(`this server has no command "${command}"`);
  const act = (client: Client): unknown => ACTIONS[command]?.({ registry, client, by }, note);
  // What becomes of a key at a removal depends on which of its sections are left.
  if (command === "remove") for (const client of clients) await act(client);
  else await Promise.all(clients.map(act));
}
