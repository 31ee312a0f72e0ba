/** Every setting, once: the flags, the settings file and the kernel options all come through here. */
import { causeOf, Exit, Fatal, remedyOf } from "../base/errors";
import { KEY_ROLES, type KeyLocations } from "../keys/files";
import { parseHost, parseServerName, type ServerName } from "../linux/address";
import { DEFAULT_PRIORITY, readPriority } from "../tls/priority-string";
import {
  type DoubtKind,
  parseBond,
  parseBridge,
  parseCount,
  parseDevice,
  parseDoubts,
  parseLinkNames,
  parsePath,
  parsePcrs,
  parseSeconds,
  parseSwitch,
  parseVlan,
} from "./values";

export const IMAGE_HOOK_DIRECTORY = "/lib/mandos/network-hooks.d";

export const LUKSRKU_PORT = 23170;

const parseLuksrkuServer = (text: string): ServerName => parseHost(text, LUKSRKU_PORT);

export interface Definition {
  name: string;
  short?: string;
  /** Missing for a switch. */
  placeholder?: string;
  /** Missing for what can only be set in the file. */
  help?: string;
  parse(text: string): unknown;
}

/** Of the commands, only `check` has it as a flag. */
export const ACCEPT: Definition = { name: "accept", placeholder: "DOUBTS", parse: parseDoubts };

export const TPM_PCRS: Definition = { name: "tpm-pcrs", placeholder: "PCRS", parse: parsePcrs };

export const DEFINITIONS: Definition[] = [
  {
    name: "connect",
    short: "c",
    placeholder: "HOST:PORT",
    parse: parseServerName,
    help: "ask this server, and do not look for others",
  },
  {
    name: "server",
    placeholder: "HOST:PORT",
    parse: parseServerName,
    help: "also ask this server (repeatable)",
  },
  {
    name: "interface",
    short: "i",
    placeholder: "NAMES",
    parse: parseLinkNames,
    help: "links to use, split by commas (repeatable); those after 'none' are not brought up",
  },
  {
    name: "keydir",
    short: "d",
    placeholder: "DIR",
    parse: parsePath,
    help: "directory of all four key files",
  },
  { name: "pubkey", short: "p", placeholder: "FILE", parse: parsePath, help: "OpenPGP public key" },
  { name: "seckey", short: "s", placeholder: "FILE", parse: parsePath, help: "OpenPGP secret key" },
  { name: "tls-pubkey", short: "T", placeholder: "FILE", parse: parsePath, help: "TLS public key" },
  {
    name: "tls-privkey",
    short: "t",
    placeholder: "FILE",
    parse: parsePath,
    help: "TLS private key",
  },
  { name: "priority", placeholder: "STRING", parse: readPriority, help: "GnuTLS priority string" },
  { name: "dh-bits", placeholder: "BITS", parse: parseCount, help: "accepted; has no effect" },
  { name: "dh-params", placeholder: "FILE", parse: String, help: "accepted; has no effect" },
  {
    name: "delay",
    placeholder: "SECONDS",
    parse: parseSeconds,
    help: "how long links may take before we report no link (default: 2.5)",
  },
  {
    name: "retry",
    placeholder: "SECONDS",
    parse: parseSeconds,
    help: "pause between tries and searches (default: 10)",
  },
  {
    name: "timeout",
    placeholder: "SECONDS",
    parse: parseSeconds,
    help: "give up after this long; 0 means never",
  },
  {
    name: "network-hook-dir",
    placeholder: "DIR",
    parse: parsePath,
    help: `directory of network hooks (default: ${IMAGE_HOOK_DIRECTORY})`,
  },
  {
    name: "require-signature",
    parse: parseSwitch,
    help: "refuse a secret that our own key has not signed",
  },
  {
    name: "luksrku",
    placeholder: "FILE",
    parse: parsePath,
    help: "ask luksrku servers, with this client database",
  },
  {
    name: "luksrku-server",
    placeholder: "HOST[:PORT]",
    parse: parseLuksrkuServer,
    help: "ask this luksrku server, and do not broadcast (repeatable)",
  },
  { name: "clevis", parse: parseSwitch },
  { name: "debug", parse: parseSwitch, help: "say what is going on; never shows a secret" },
  { name: "agent", parse: parseSwitch },
  { name: "wait", placeholder: "SECONDS", parse: parseSeconds },
  { name: "wait-for", placeholder: "DEVICE", parse: parseDevice },
  { name: "bond", placeholder: "NAME MEMBER...", parse: parseBond },
  { name: "vlan", placeholder: "NAME PARENT ID", parse: parseVlan },
  { name: "bridge", placeholder: "NAME PORT...", parse: parseBridge },
  { name: "tpm", parse: parseSwitch },
  TPM_PCRS,
  ACCEPT,
];

export interface Entry {
  name: string;
  value: string;
}

/** Checks one value. `origin` says where it was written, as in "FILE:3: retry" or "--retry". */
export function entry(definition: Definition, value: string, origin: string): Entry {
  try {
    definition.parse(value);
  } catch (error) {
    const shown = value.length > 100 ? `${value.slice(0, 100)}...` : value;
    throw new Fatal(`${origin} "${shown}": ${causeOf(error)}`, Exit.usage, remedyOf(error));
  }
  return { name: definition.name, value };
}

export function definitionOf(name: string): Definition | undefined {
  return DEFINITIONS.find((one: Definition): boolean => one.name === name);
}

export const KEY_SETTINGS: string[] = ["pubkey", "seckey", "tls-pubkey", "tls-privkey"];

const ALSO_OVERRIDES: Record<string, string[]> = { keydir: KEY_SETTINGS, connect: ["server"] };

/** What a later layer sets replaces all that earlier ones said of it, lists included. */
export function overlay(...layers: Entry[][]): Entry[] {
  return layers.reduce((below: Entry[], layer: Entry[]): Entry[] => {
    const set = layer.flatMap(({ name }: Entry): string[] => [
      name,
      ...(ALSO_OVERRIDES[name] ?? []),
    ]);
    return [...below.filter(({ name }: Entry): boolean => !set.includes(name)), ...layer];
  }, []);
}

export interface LuksrkuSettings {
  path: string;
  /** With none, they are found by broadcast. */
  servers: ServerName[];
  /** These two come from kernel options alone. */
  timeout: number | undefined;
  isOff: boolean;
}

export interface Settings {
  /** As it was written, for the network hooks. */
  connect: string | undefined;
  /** With the one from `connect`. */
  servers: ServerName[];
  interfaces: string[];
  keys: KeyLocations;
  priority: string;
  delay: number;
  retry: number;
  timeout: number | undefined;
  hookDirectory: string;
  requireSignature: boolean;
  luksrku: LuksrkuSettings | undefined;
  clevis: boolean;
  debug: boolean;
  agent: boolean;
  wait: number;
  waitFor: string[];
  /** Undefined unless images hold the private keys sealed. */
  sealing: { pcrs: number[] } | undefined;
  /** For `check` alone. */
  accepted: DoubtKind[];
  stackedLinks: Record<"bond" | "vlan" | "bridge", string[]>;
}

export function resolve(entries: Entry[]): Settings {
  const all = (name: string): string[] =>
    entries
      .filter((one: Entry): boolean => one.name === name)
      .map(({ value }: Entry): string => value);
  const last = (name: string): string | undefined => all(name).at(-1);
  const keys: KeyLocations = { keydir: last("keydir") };
  for (const [index, role] of KEY_ROLES.entries()) keys[role] = last(KEY_SETTINGS[index] ?? "");
  const pcrs = parsePcrs(last("tpm-pcrs") ?? "");
  const isSealed = parseSwitch(last("tpm") ?? (pcrs.length > 0 ? "yes" : "no"));
  const database = last("luksrku");
  return {
    connect: last("connect"),
    servers: [...all("connect").slice(-1), ...all("server")].map(parseServerName),
    interfaces: all("interface").flatMap(parseLinkNames),
    keys,
    priority: last("priority") ?? DEFAULT_PRIORITY,
    delay: parseSeconds(last("delay") ?? "2.5"),
    retry: parseSeconds(last("retry") ?? "10"),
    timeout: parseSeconds(last("timeout") ?? "0") || undefined,
    hookDirectory: last("network-hook-dir") ?? IMAGE_HOOK_DIRECTORY,
    requireSignature: parseSwitch(last("require-signature") ?? "no"),
    luksrku:
      database === undefined
        ? undefined
        : {
            path: database,
            servers: all("luksrku-server").map(parseLuksrkuServer),
            timeout: parseSeconds(last("luksrku-timeout") ?? "0") || undefined,
            isOff: last("luksrku-off") !== undefined,
          },
    clevis: parseSwitch(last("clevis") ?? "no"),
    debug: parseSwitch(last("debug") ?? "no"),
    agent: parseSwitch(last("agent") ?? "yes"),
    wait: Math.ceil(parseSeconds(last("wait") ?? "0")),
    waitFor: all("wait-for").map(parseDevice),
    sealing: isSealed ? { pcrs } : undefined,
    accepted: all("accept").flatMap(parseDoubts),
    stackedLinks: {
      bond: all("bond").map(parseBond),
      vlan: all("vlan").map(parseVlan),
      bridge: all("bridge").map(parseBridge),
    },
  };
}
