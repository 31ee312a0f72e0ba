/** A client as a D-Bus object: se.recompile.Mandos.Client. */
import { Variant } from "dbus-native";
import { causeOf } from "../../base/errors";
import { mebibytes } from "../../base/text";
import { MAX_BLOB_LENGTH } from "../../openpgp/limits";
import type { View } from "../clients/keeper";
import { change, decide, disable, enable, NotSaved, type Target } from "../clients/operations";
import {
  asBoolean,
  asText,
  formatTime,
  TUNABLES,
  type TunableProperty,
} from "../clients/properties";
import { type ClientRecord, checkedOk, tunable, withSecret, withTunable } from "../state/record";
import { BusError, type Interface, type Method, withBasics } from "./objects";

const MAX_LOGGED_LENGTH = 200;

interface Property {
  name: string;
  signature: string;
  get?(view: View): unknown;
  set?(target: Target, value: unknown): unknown;
}

function setEnabled(target: Target, value: unknown): Promise<void> {
  return asBoolean(value) ? enable(target) : disable(target);
}

function setChecking({ client }: Target, value: unknown): void {
  if (asBoolean(value)) void client.checks.now();
  else client.checks.stop();
}

function setSecret(target: Target, value: unknown): Promise<void> {
  if (!Buffer.isBuffer(value) || value.length > MAX_BLOB_LENGTH) {
    throw new Error(`it must be bytes, and at most ${mebibytes(MAX_BLOB_LENGTH)}`);
  }
  return change(
    target,
    "Secret",
    (record: ClientRecord): ClientRecord => withSecret(target.client.config, record, value),
  );
}

function tunableProperty({ name, key, signature, check }: TunableProperty): Property {
  return {
    name,
    signature,
    get: ({ config, record }: View): unknown => tunable(config, record, key),
    set(target: Target, given: unknown): Promise<void> {
      const value = check(given);
      return change(
        target,
        `${name} is now ${JSON.stringify(value).slice(0, MAX_LOGGED_LENGTH)}`,
        (record: ClientRecord): ClientRecord =>
          withTunable(target.client.config, record, key, value),
      );
    },
  };
}

type TimeKey = "created" | "expires" | "lastApprovalRequest" | "lastCheckedOk" | "lastEnabled";

function timeProperty(name: string, key: TimeKey): Property {
  return { name, signature: "s", get: ({ record }: View): string => formatTime(record[key]) };
}

const bump = (target: Target): Promise<void> =>
  change(target, "it counts as checked now", checkedOk);

const PROPERTIES: Property[] = [
  ...TUNABLES.map(tunableProperty),
  { name: "Name", signature: "s", get: (view: View): string => view.config.name },
  { name: "KeyID", signature: "s", get: (view: View): string => view.config.keyId },
  { name: "Fingerprint", signature: "s", get: (view: View): string => view.config.fingerprint },
  {
    name: "Enabled",
    signature: "b",
    get: (view: View): boolean => view.record.enabled,
    set: setEnabled,
  },
  { name: "ApprovalPending", signature: "b", get: (view: View): boolean => view.approvalPending },
  {
    name: "CheckerRunning",
    signature: "b",
    get: (view: View): boolean => view.checkerRunning,
    set: setChecking,
  },
  {
    name: "LastCheckerStatus",
    signature: "n",
    get: (view: View): number => view.record.lastCheckerStatus,
  },
  timeProperty("Created", "created"),
  timeProperty("Expires", "expires"),
  timeProperty("LastApprovalRequest", "lastApprovalRequest"),
  timeProperty("LastEnabled", "lastEnabled"),
  { ...timeProperty("LastCheckedOK", "lastCheckedOk"), set: bump },
  { name: "Secret", signature: "ay", set: setSecret },
];

/** The readable properties, or those of them that differ from `before`. */
export function propertiesOf(view: View, before?: View): [string, Variant][] {
  const entries: [string, Variant][] = [];
  for (const { name, signature, get } of PROPERTIES) {
    const value = get?.(view);
    if (get && (!before || value !== get(before)))
      entries.push([name, new Variant(signature, value)]);
  }
  return entries;
}

export const CLIENT: Interface<Target> = {
  name: "se.recompile.Mandos.Client",
  methods: {
    Approve: {
      takes: ["b"],
      call: (target: Target, [value]: unknown[]): void => decide(target, asBoolean(value)),
    },
    CheckedOK: { call: bump },
    // Older tools use these four.
    Enable: { call: (target: Target): Promise<void> => setEnabled(target, true) },
    Disable: { call: (target: Target): Promise<void> => setEnabled(target, false) },
    StartChecker: { call: (target: Target): void => setChecking(target, true) },
    StopChecker: { call: (target: Target): void => setChecking(target, false) },
  },
  signals: {
    CheckerCompleted: ["n", "x", "s"],
    CheckerStarted: ["s"],
    GotSecret: [],
    NeedApproval: ["t", "b"],
    Rejected: ["s"],
  },
  properties: PROPERTIES,
};

const isOurs = (name: unknown): boolean => name === "" || name === CLIENT.name;

function findProperty(interfaceName: unknown, name: unknown): Property {
  const property = PROPERTIES.find((one: Property): boolean => one.name === name);
  if (property && isOurs(interfaceName)) return property;
  throw new BusError("UnknownProperty", `there is no property ${asText(name)}`);
}

const ACCESSORS: Record<string, Method<Target>> = {
  Get: {
    takes: ["s", "s"],
    gives: "v",
    call({ client }: Target, [interfaceName, name]: unknown[]): Variant {
      const { signature, get } = findProperty(interfaceName, name);
      if (!get) throw new BusError("AccessDenied", `${name} cannot be read`);
      return new Variant(signature, get(client.view));
    },
  },
  GetAll: {
    takes: ["s"],
    gives: "a{sv}",
    call: ({ client }: Target, [name]: unknown[]): unknown =>
      isOurs(name) ? propertiesOf(client.view) : [],
  },
  Set: {
    takes: ["s", "s", "v"],
    async call(target: Target, [interfaceName, name, value]: unknown[]): Promise<void> {
      const { set } = findProperty(interfaceName, name);
      if (!set) throw new BusError("PropertyReadOnly", `${name} cannot be changed`);
      try {
        await set(target, value);
      } catch (error) {
        throw error instanceof NotSaved
          ? error
          : new BusError("InvalidArgs", `${name}: ${causeOf(error)}`);
      }
    },
  },
};

export const STANDARD_PROPERTIES: Interface<Target> = {
  name: "org.freedesktop.DBus.Properties",
  methods: ACCESSORS,
  signals: { PropertiesChanged: ["s", "a{sv}", "as"] },
};

export const CLIENT_OBJECT: Interface<Target>[] = withBasics(
  [CLIENT, STANDARD_PROPERTIES],
  (): string[] => [],
);
