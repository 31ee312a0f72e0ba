/** The running server: start-up in its order, and the end. */
import { settles } from "../base/wait";
import { parsePriority } from "../tls/priority";
import { type AuditEvent, listeners } from "./audit";
import type { Invocation } from "./cli";
import { Registry } from "./clients/registry";
import { refuseLostState } from "./config/last-good";
import type { Loaded } from "./config/load";
import { listenForCommands } from "./control/socket";
import { giveUpRoot, mayBecome, reportReady, serviceUser, writePidFile } from "./daemon";
import { EventCommand } from "./event-command";
import { guardProcess } from "./guard";
import { Helper } from "./helper";
import { log, setLevel } from "./log";
import { serveMetrics } from "./metrics";
import { type Listening, listen, newService } from "./network/listener";
import type { Service } from "./network/session";
import { stayTied, tiedLink } from "./network/tie";
import { Running } from "./reload";
import { restore } from "./state/restore";
import type { Roster } from "./state/roster";
import { Store } from "./state/store";

const BUS_WAIT_MS = 5000;
const GOODBYE_MS = 2000;
const stopped = Promise.withResolvers<void>();

/** All that needs root. It never yields, so no byte from the network is read before it is done. */
function start(
  { source, isInBackground }: Invocation,
  { settings, clients, warnings, keep }: Loaded,
  activated: number[],
): [Running, Listening[]] {
  setLevel(settings.debuglevel);
  const events = new EventCommand();
  events.command = settings.event_command;
  listeners.add((event: AuditEvent): void => events.tell(event));
  const user = serviceUser();
  if (settings.restore) refuseLostState(settings.statedir);
  const store = new Store(settings.statedir, user);
  const roster = restore(store, clients, settings.restore);
  const passed = settings.socket === null ? activated : [settings.socket];
  // Before the first write, so that a start that fails leaves the state as it was.
  const listening = listen(settings, passed, (): Service => service);
  if (!store.exists) store.write((): Roster => roster);
  const service = newService(
    new Registry(store, clients, roster),
    parsePriority(settings.priority),
  );
  keep();
  for (const warning of warnings) log("WARNING", warning);
  const link = tiedLink(settings);
  const sockets = link === "" ? [] : listening.map(({ fd }: Listening): number => fd);
  const brief = { source: { ...source, statedir: settings.statedir }, link, sockets };
  const helper = new Helper(brief, mayBecome(user));
  const running = new Running(source.directory, { settings, service, helper, events });
  listenForCommands(store, running);
  if (settings.metrics !== "") serveMetrics(settings.metrics, running);
  if (isInBackground) writePidFile();
  giveUpRoot(user);
  return [running, listening];
}

async function run(
  running: Running,
  listening: Listening[],
  isInBackground: boolean,
): Promise<void> {
  const { settings, helper, events } = running.parts;
  const { registry } = running;
  const stopping = new AbortController();
  const { signal } = stopping;
  let generation = 0;
  guardProcess((): void => void generation++);

  const tasks: Promise<void>[] = [];
  if (tiedLink(settings) !== "")
    tasks.push(stayTied(tiedLink(settings), listening, helper, signal));
  if (settings.zeroconf && listening[0]) {
    const { announce } = await import("./network/zeroconf");
    tasks.push(announce(settings, listening[0], (): number => generation, signal));
  }
  if (settings.use_dbus) {
    const { serveBus } = await import("./dbus/bus");
    const tried = Promise.withResolvers<void>();
    tasks.push(serveBus(registry, signal, tried.resolve));
    // So that mandos-ctl works as soon as we report being ready.
    await settles(tried.promise, BUS_WAIT_MS);
  }
  for (const { address, port } of listening) log("NOTICE", `listening on ${address} port ${port}`);
  reportReady(isInBackground);

  await stopped.promise;
  stopping.abort();
  await settles(Promise.all(tasks), GOODBYE_MS);
  registry.saveAll();
  for (const client of registry.list()) client.checks.stop();
  events.stop();
  log("INFO", "stopped");
}

export function serve(invocation: Invocation, loaded: Loaded, activated: number[]): Promise<void> {
  process.on("SIGTERM", (): void => stopped.resolve());
  process.on("SIGINT", (): void => stopped.resolve());
  // It has logged its failure itself.
  process.on("SIGHUP", (): void => void running.reload("SIGHUP").catch((): void => {}));
  const [running, listening] = start(invocation, loaded, activated);
  return run(running, listening, invocation.isInBackground);
}
