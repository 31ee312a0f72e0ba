/** The server's own settings: mandos.conf(5), with the flags of mandos(8) laid over it. */
import { causeOf, Exit, Fatal, remedyOf } from "../../base/errors";
import { findProgram } from "../../base/programs";
import {
  canonicalAddress,
  formatServerName,
  isLinkName,
  parsePort,
  parseServerName,
} from "../../linux/address";
import { parseCount, parsePath, parseSwitch } from "../../settings/values";
import { DEFAULT_PRIORITY, parsePriority } from "../../tls/priority";
import type { Scheme } from "../../tls/schemes";
import { type Level, parseLevel } from "../log";
import { foldDefaults, type Ini } from "./ini";
import { Allowance, Scope } from "./scope";
import { findSlips } from "./slips";

/** Named as in mandos.conf. */
export interface Settings {
  interface: string;
  /** Canonical, and with any `%link` that it was given. */
  address: string;
  port: number | null;
  priority: string;
  servicename: string;
  debug: boolean;
  debuglevel: Level;
  use_dbus: boolean;
  use_ipv6: boolean;
  restore: boolean;
  statedir: string;
  socket: number | null;
  foreground: boolean;
  zeroconf: boolean;
  event_command: string;
  /** HOST:PORT, or empty. */
  metrics: string;
}

export const DEFAULT_STATE_DIRECTORY = "/var/lib/mandos";

/** Settings as text, from the command line. */
export type Flags = Partial<Record<keyof Settings, string>>;

/** A DNS label has 63 bytes, and renaming adds a number. */
const MAX_NAME_LENGTH = 56;

function parseInterface(text: string): string {
  if (isLinkName(text)) return text;
  throw new Error("it is not an interface name");
}

function parseAddress(text: string): string {
  const [host = "", ...zone] = text.replace(/^\[(.*)\]$/, "$1").split("%");
  const address = canonicalAddress(host);
  if (address === undefined) throw new Error("it is not an IP address");
  return zone.length === 0 ? address : `${address}%${parseInterface(zone.join("%"))}`;
}

function checkPriority(text: string): string {
  parsePriority(text);
  return text;
}

function parseServiceName(text: string): string {
  if (Buffer.byteLength(text) <= MAX_NAME_LENGTH && !/\p{Cc}/u.test(text)) return text;
  throw new Error(`it must be one line of at most ${MAX_NAME_LENGTH} bytes`);
}

/** Without a host it is every address, as Prometheus's own programs have it. */
function parseMetrics(text: string): string {
  return formatServerName(parseServerName(text.replace(/^:(?=\d+$)/, "[::]:")));
}

function doubtsAbout({ priority, event_command: command }: Settings): string[] {
  const doubts: string[] = [];
  if (!parsePriority(priority).schemes.some(({ kind }: Scheme): boolean => kind === "Ed25519")) {
    doubts.push(
      "priority rules out Ed25519, so no client with the usual key can be served; add :+SIGN-EDDSA-ED25519",
    );
  }
  if (/^[\w./+-]+$/.test(command) && !findProgram(command))
    doubts.push(`event_command: ${command} is not a program that can be run`);
  return doubts;
}

export function readSettings(file: Ini, flags: Flags, warnings: string[]): Settings {
  const ini = foldDefaults(file);
  const scope = new Scope({ path: ini.path, line: 0 }, [ini.defaults], new Allowance([ini]), true);
  const read = <T>(key: keyof Settings, parse: (text: string) => T, fallback: T): T => {
    const orFallback = (text: string): T => (text.trim() === "" ? fallback : parse(text.trim()));
    const flag = flags[key];
    if (flag === undefined) return scope.read(key, orFallback);
    try {
      return orFallback(flag);
    } catch (error) {
      throw new Fatal(`--${key}: ${causeOf(error)}`, Exit.usage, remedyOf(error));
    }
  };
  const settings: Settings = {
    interface: read("interface", parseInterface, ""),
    address: read("address", parseAddress, ""),
    port: read(
      "port",
      (text: string): number | null => (text === "0" ? null : parsePort(text)),
      null,
    ),
    priority: read("priority", checkPriority, DEFAULT_PRIORITY),
    servicename: read("servicename", parseServiceName, "Mandos"),
    debug: read("debug", parseSwitch, false),
    debuglevel: read("debuglevel", parseLevel, "WARNING"),
    use_dbus: read("use_dbus", parseSwitch, true),
    use_ipv6: read("use_ipv6", parseSwitch, true),
    restore: read("restore", parseSwitch, true),
    statedir: read("statedir", parsePath, DEFAULT_STATE_DIRECTORY),
    socket: read<number | null>("socket", parseCount, null),
    foreground: read("foreground", parseSwitch, false),
    zeroconf: read("zeroconf", parseSwitch, true),
    event_command: read("event_command", String, ""),
    metrics: read("metrics", parseMetrics, ""),
  };
  warnings.push(...doubtsAbout(settings));
  for (const { name, line } of ini.sections) {
    warnings.push(`${ini.path}:${line}: [${name}] is ignored, since only [DEFAULT] counts here`);
  }
  for (const slip of findSlips([{ ...ini, sections: [] }], Object.keys(settings)))
    warnings.push(slip);
  return settings.debug ? { ...settings, debuglevel: "DEBUG", foreground: true } : settings;
}
