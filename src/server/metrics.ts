/** /metrics in Prometheus's text format, and /healthz. It reads one request for each connection. */
import { parseServerName } from "../linux/address";
import { counts } from "./audit";
import type { Client } from "./clients/client";
import type { Registry } from "./clients/registry";
import { log } from "./log";
import { Crowd } from "./network/crowd";
import { causeOfBind } from "./network/listener";
import { isWell } from "./state/record";

const MAX_REQUEST_LENGTH = 8192;
const PATIENCE_MS = 10_000;
/** Few, so that this port cannot take descriptors from clients. */
const [MOST_PER_ADDRESS, MOST_CONNECTIONS] = [16, 64];
const MAX_NAMED = 1000;

export interface Health {
  registry: Registry;
  /** Whether the files were taken at the last reload. */
  isReloaded: boolean;
}

type Sample = [labels: string, value: number | boolean];

function family(name: string, help: string, ...samples: Sample[]): string {
  const type = name.endsWith("_total") ? "counter" : "gauge";
  const lines = samples.map(
    ([labels, value]: Sample): string =>
      `mandos_${name}${labels && `{${labels}}`} ${Number(value)}\n`,
  );
  return `# HELP mandos_${name} ${help}\n# TYPE mandos_${name} ${type}\n${lines.join("")}`;
}

function metricsOf({ registry, isReloaded }: Health): string {
  const clients = registry.list();
  const off = clients.filter(({ record }: Client): boolean => !record.enabled);
  const failing = clients.filter(
    ({ record }: Client): boolean => record.enabled && !isWell(record),
  );
  const waiting = clients.filter((client: Client): boolean => client.waiting.length > 0);
  const named = (some: Client[]): Sample[] =>
    some
      .slice(0, MAX_NAMED)
      .map(({ name }: Client): Sample => [`client="${name.replace(/["\\]/g, "\\$&")}"`, 1]);
  const events = [...counts.events].map(
    ([name, count]: Sample): Sample => [`event="${name}"`, count],
  );
  return [
    family(
      "clients",
      "Clients by state.",
      ['state="enabled"', clients.length - off.length],
      ['state="disabled"', off.length],
    ),
    family("clients_failing", "Enabled clients whose last check failed.", ["", failing.length]),
    family("clients_waiting", "Clients that wait for an approval.", ["", waiting.length]),
    family("client_disabled", "Names a disabled client.", ...named(off)),
    family("client_failing", "Names an enabled client whose last check failed.", ...named(failing)),
    family("events_total", "Events of the audit trail.", ...events),
    family("unknown_keys_total", "Handshakes with a key that no client has.", [
      "",
      counts.unknownKeys,
    ]),
    family(
      "checks_total",
      "Checks that have ended.",
      ['result="passed"', counts.checksPassed],
      ['result="failed"', counts.checksFailed],
    ),
    family("checkers_running", "Checkers that run now.", ["", registry.queue.running]),
    family("checkers_waiting", "Checks that wait for their turn.", ["", registry.queue.waiting]),
    family("state_saved", "Whether the last write of the state succeeded.", [
      "",
      !registry.problem,
    ]),
    family("last_reload_successful", "Whether the last reload took the files.", ["", isReloaded]),
  ].join("");
}

function answer(method: string, path: string, health: Health): [status: string, body: string] {
  if (method !== "GET" && method !== "HEAD") return ["405 Method Not Allowed", "use GET\n"];
  if (path === "/metrics") return ["200 OK", metricsOf(health)];
  if (path !== "/healthz") return ["404 Not Found", "there are /metrics and /healthz\n"];
  if (health.registry.problem) return ["503 Service Unavailable", "the state cannot be saved\n"];
  return ["200 OK", "ok\n"];
}

function respond(request: string, health: Health): Buffer {
  const [, method = "", path = ""] = /^(\S+) (?:https?:\/\/[^/ ]*)?([^? ]*)/.exec(request) ?? [];
  const [status, body] = answer(method, path, health);
  const head = [
    `HTTP/1.1 ${status}`,
    "Content-Type: text/plain; version=0.0.4; charset=utf-8",
    `Content-Length: ${Buffer.byteLength(body)}`,
    "Allow: GET, HEAD",
    "Connection: close",
  ];
  return Buffer.from(`${head.join("\r\n")}\r\n\r\n${method === "HEAD" ? "" : body}`);
}

type Socket = Bun.Socket<{ request: string; unsent?: Buffer; deadline: Timer }>;

function flush(socket: Socket): void {
  const { data } = socket;
  if (!data.unsent?.length) return;
  data.unsent = data.unsent.subarray(Math.max(socket.write(data.unsent), 0));
  if (data.unsent.length === 0) socket.end();
}

/** A failure is logged, as secrets must be served all the same. */
export function serveMetrics(place: string, health: Health): void {
  const { host, zone, port } = parseServerName(place);
  const crowd = new Crowd<Socket>(MOST_PER_ADDRESS, MOST_CONNECTIONS);
  const socket = {
    open(one: Socket): void {
      one.data = { request: "", deadline: setTimeout((): void => one.terminate(), PATIENCE_MS) };
      crowd.add(one, one.remoteAddress)?.terminate();
    },
    data(one: Socket, bytes: Buffer): void {
      if (one.data.unsent) return;
      one.data.request += bytes.toString("latin1");
      if (one.data.request.length > MAX_REQUEST_LENGTH) one.terminate();
      else if (/\n\r?\n/.test(one.data.request))
        one.data.unsent = respond(one.data.request, health);
      flush(one);
    },
    drain: flush,
    close(one: Socket): void {
      clearTimeout(one.data.deadline);
      crowd.delete(one);
    },
    error: (one: Socket): void => one.terminate(),
  };
  try {
    Bun.listen({ hostname: zone ? `${host}%${zone}` : host, port, socket });
  } catch (error) {
    log("ERROR", `cannot serve metrics on ${place}: ${causeOfBind(error)}`);
  }
}
