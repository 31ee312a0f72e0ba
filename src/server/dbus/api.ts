/** The objects of se.recompile.Mandos: calls in, replies and signals out. No I/O. */
import type { Message } from "dbus-native";
import type { Client } from "../clients/client";
import type { ClientEvent } from "../clients/keeper";
import { remove, type Target } from "../clients/operations";
import type { Registry } from "../clients/registry";
import { PROGRAM } from "../log";
import { CLIENT, CLIENT_OBJECT, propertiesOf, STANDARD_PROPERTIES } from "./client";
import { BusError, type Interface, type Signal, signalOf, withBasics } from "./objects";

export const BUS_NAME = "se.recompile.Mandos";

/** The system bus takes messages of 32 MiB, and drops the connection of one who sends more. */
export const MAX_LISTED = 30_000;

type Caller = Omit<Target, "client">;
export type Reply = Pick<Message, "signature" | "body">;

function clientAt(registry: Registry, path: unknown): Client {
  const client = registry.atPath(String(path));
  if (!client) throw new BusError("UnknownObject", `there is no client at ${path}`);
  return client;
}

function removeClient(caller: Caller, [path]: unknown[]): Promise<void> {
  return remove({ ...caller, client: clientAt(caller.registry, path) });
}

const interfacesOf = (client: Client): unknown[] => [[CLIENT.name, propertiesOf(client.view)]];

function forAll(describe: (client: Client) => unknown): (caller: Caller) => unknown[] {
  return ({ registry }: Caller): unknown[] => {
    const clients = registry.list();
    if (clients.length <= MAX_LISTED) return clients.map(describe);
    const cause = `D-Bus cannot list more than ${MAX_LISTED} clients; use the commands of ${PROGRAM}`;
    throw new BusError("LimitsExceeded", cause);
  };
}

const SERVER: Interface<Caller> = {
  name: BUS_NAME,
  methods: {
    RemoveClient: { takes: ["o"], call: removeClient },
    // Older tools use these two.
    GetAllClients: { gives: "ao", call: forAll((client: Client): string => client.objectPath) },
    GetAllClientsWithProperties: {
      gives: "a{oa{sv}}",
      call: forAll((client: Client): unknown => [client.objectPath, propertiesOf(client.view)]),
    },
  },
  signals: { ClientNotFound: ["s", "s"] },
};

const MANAGER: Interface<Caller> = {
  name: "org.freedesktop.DBus.ObjectManager",
  methods: {
    GetManagedObjects: {
      gives: "a{oa{sa{sv}}}",
      call: forAll((client: Client): unknown => [client.objectPath, interfacesOf(client)]),
    },
  },
  signals: { InterfacesAdded: ["o", "a{sa{sv}}"], InterfacesRemoved: ["o", "as"] },
};

const ROOT_OBJECT = withBasics([SERVER, MANAGER], (): string[] => ["clients"]);
const FOLDER_OBJECT = withBasics([], ({ registry }: Caller): string[] =>
  registry.list().map(({ objectPath }: Client): string => objectPath.replace("/clients/", "")),
);

async function invoke<Subject>(
  object: Interface<Subject>[],
  target: Subject,
  call: Message,
): Promise<Reply> {
  const { member = "", body = [] } = call;
  const method = object.find(
    ({ name, methods }: Interface<Subject>): boolean =>
      (call.interface ?? name) === name && Object.hasOwn(methods, member),
  )?.methods[member];
  if (!method) throw new BusError("UnknownMethod", `${call.path} has no method ${member}`);
  const { takes = [], gives } = method;
  // Values are checked one by one, since dbus-python guesses types when it has not introspected.
  if (body.length !== takes.length) {
    throw new BusError("InvalidArgs", `${member} takes the arguments "${takes.join("")}"`);
  }
  const result = await method.call(target, body);
  return gives ? { signature: gives, body: [result] } : {};
}

export async function answer(caller: Caller, call: Message): Promise<Reply> {
  if (call.path === "/") return invoke(ROOT_OBJECT, caller, call);
  if (call.path === "/clients") return invoke(FOLDER_OBJECT, caller, call);
  return invoke(CLIENT_OBJECT, { ...caller, client: clientAt(caller.registry, call.path) }, call);
}

export function strangerSignal(keyId: string, address: string): Signal {
  return signalOf(SERVER, "/", "ClientNotFound", keyId, address);
}

export function clientSignal(client: Client, event: ClientEvent): Signal | undefined {
  const path = client.objectPath;
  switch (event.type) {
    case "added":
      return signalOf(MANAGER, "/", "InterfacesAdded", path, interfacesOf(client));
    case "removed":
      return signalOf(MANAGER, "/", "InterfacesRemoved", path, [CLIENT.name]);
    case "gotSecret":
      return signalOf(CLIENT, path, "GotSecret");
    case "rejected":
      return signalOf(CLIENT, path, "Rejected", event.reason);
    case "needApproval":
      return signalOf(CLIENT, path, "NeedApproval", event.delay, event.byDefault);
    case "checkerStarted":
      return signalOf(CLIENT, path, "CheckerStarted", event.command);
    case "checkerCompleted":
      return signalOf(
        CLIENT,
        path,
        "CheckerCompleted",
        event.status,
        event.waitStatus,
        event.command,
      );
    case "changed": {
      const { config, record } = event.before;
      const changed = propertiesOf(client.view, event.before);
      const isSameSecret =
        config.secret === client.config.secret &&
        record.overrides.secret === client.record.overrides.secret;
      if (changed.length === 0 && isSameSecret) return undefined;
      const stale = isSameSecret ? [] : ["Secret"];
      return signalOf(STANDARD_PROPERTIES, path, "PropertiesChanged", CLIENT.name, changed, stale);
    }
  }
}
