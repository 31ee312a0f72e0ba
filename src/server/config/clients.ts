/** clients.conf, as mandos-clients.conf(5) defines it. */
import { causeOf } from "../../base/errors";
import { readLimited } from "../../base/files";
import { mebibytes } from "../../base/text";
import { findUser } from "../../linux/service";
import { MAX_BLOB_LENGTH } from "../../openpgp/limits";
import { parseSwitch } from "../../settings/values";
import { checkTemplate } from "../clients/command";
import { Doubts } from "./doubts";
import { parseDuration } from "./duration";
import { type Entry, foldDefaults, type Ini, mistake, type Section } from "./ini";
import { Allowance, Scope } from "./scope";
import { findSlips } from "./slips";

/** What mandos-ctl can override. Times are in milliseconds. */
export interface Tunables {
  approvalDelay: number;
  approvalDuration: number;
  approvedByDefault: boolean;
  checker: string;
  extendedTimeout: number;
  host: string;
  interval: number;
  timeout: number;
}

export interface Enrolment {
  /** In upper case, as Mandos shows it. Empty for a client that has only a fingerprint. */
  keyId: string;
  enabled: boolean;
  /** The OpenPGP message, in base64. */
  secret: string;
}

export interface ClientConfig extends Enrolment, Tunables {
  name: string;
  file: string;
  fingerprint: string;
  /** The section of the same name in clients.conf, which this one in clients.d replaces. */
  replaced?: Enrolment;
  /** The section sets `enabled` itself, and does not take it from a [DEFAULT]. */
  hasSwitch: boolean;
  /** clients.conf is empty, perhaps by accident, and may have said `enabled = no` for all. */
  lacksDefaults?: boolean;
}

const BUILT_IN = new Map<string, Entry>(
  Object.entries({
    approval_delay: "PT0S",
    approval_duration: "PT1S",
    approved_by_default: "True",
    checker: "fping -q -- %%(host)s",
    enabled: "True",
    extended_timeout: "PT15M",
    host: "",
    interval: "PT2M",
    timeout: "PT5M",
  }).map(([key, value]: [string, string]): [string, Entry] => [key, { value, path: "", line: 0 }]),
);
const IDENTITY: string[] = ["key_id", "fingerprint", "secret", "secfile"];

/** Only `add` heeds it, but a section that was appended by hand has it too. */
export const REPLACE_ONLY = "replace_only";

const compactHex = (text: string): string => text.replace(/\s+/g, "").toUpperCase();

function parseKeyId(text: string): string {
  const id = compactHex(text);
  if (/^([\dA-F]{64})?$/.test(id)) return id;
  throw new Error("it must be 64 hexadecimal digits, as mandos-keygen prints them");
}

/** A command that was copied from a web page has no-break spaces, and would fail every check. */
const parseChecker = (text: string): string => checkTemplate(text.replaceAll("\u00a0", " "));

function parseSecret(text: string): string {
  const compact = text.replace(/\s+/g, "");
  const digits = compact.replace(/={1,4}$/, "");
  if (/[^A-Za-z\d+/]/.test(digits)) {
    throw new Error("it is not base64; is the option after it indented by mistake?");
  }
  const missing = (4 - (digits.length % 4)) % 4;
  if (missing === 3 || compact.length < digits.length + missing) {
    throw new Error("its base64 is cut short");
  }
  if (digits.length * 0.75 > MAX_BLOB_LENGTH) {
    throw new Error(`it is larger than the limit of ${mebibytes(MAX_BLOB_LENGTH)}`);
  }
  return compact.slice(0, digits.length + missing);
}

/** `$NAME`, `${NAME}`, `~` and `~user`. One that is unknown stays as it is, as in Mandos. */
function expandPath(path: string): string {
  const variable = (match: string, bare?: string, braced?: string): string =>
    process.env[bare ?? braced ?? ""] ?? match;
  const home = (match: string, user: string): string =>
    (user ? findUser(user)?.home : (process.env.HOME ?? findUser(process.getuid?.() ?? 0)?.home)) ??
    match;
  return path.replace(/\$(?:(\w+)|\{([^}]*)\})/g, variable).replace(/^~([^/]*)/, home);
}

function readSecretFile(path: string): string {
  try {
    return readLimited(path, MAX_BLOB_LENGTH).toString("base64");
  } catch (error) {
    throw new Error(`cannot read ${path}: ${causeOf(error)}`);
  }
}

/** Mandos reads nothing as zero, which here would disable clients or run checkers without a pause. */
function parseSpan(text: string): number {
  if (text.trim() === "") throw new Error("it is empty; give a duration, or delete the line");
  return parseDuration(text);
}

function parseTimeout(text: string): number {
  const timeout = parseSpan(text);
  if (timeout === 0) throw new Error("it is zero, which would disable the client at once");
  return timeout;
}

class ClientReader {
  readonly #allowance: Allowance;
  readonly #secretFiles = new Set<string>();

  constructor(files: Ini[]) {
    this.#allowance = new Allowance(files);
  }

  #secretFrom(text: string): string {
    const path = expandPath(text);
    const secret = readSecretFile(path);
    if (this.#secretFiles.has(path)) this.#allowance.spend(secret.length);
    this.#secretFiles.add(path);
    return secret;
  }

  read(section: Section, defaults: Ini["defaults"][]): ClientConfig {
    const { name, path, line, entries } = section;
    const scope = new Scope(section, [entries, ...defaults, BUILT_IN], this.#allowance);
    if (!scope.find("key_id") && !scope.find("fingerprint"))
      throw mistake(path, line, `[${name}] has no key_id`);
    if (!scope.find("secret") && !scope.find("secfile"))
      throw mistake(path, line, `[${name}] has neither secret nor secfile`);
    return {
      name,
      file: path,
      keyId: scope.read("key_id", parseKeyId),
      fingerprint: scope.read("fingerprint", compactHex),
      enabled: scope.read("enabled", parseSwitch),
      hasSwitch: entries.has("enabled"),
      secret: scope.find("secret")
        ? scope.read("secret", parseSecret)
        : scope.read("secfile", (text: string): string => this.#secretFrom(text)),
      approvalDelay: scope.read("approval_delay", parseDuration),
      approvalDuration: scope.read("approval_duration", parseDuration),
      approvedByDefault: scope.read("approved_by_default", parseSwitch),
      checker: scope.read("checker", parseChecker),
      extendedTimeout: scope.read("extended_timeout", parseSpan),
      host: scope.read("host", String),
      interval: scope.read("interval", parseSpan),
      timeout: scope.read("timeout", parseTimeout),
    };
  }
}

export const withDefaultsFolded = (file: Ini): Ini => foldDefaults(file, IDENTITY);

/** `files` are clients.conf, and then those of clients.d. */
export function readClients(files: Ini[], warnings: string[]): ClientConfig[] {
  const [main, ...dropIns] = files.map(withDefaultsFolded) as [Ini, ...Ini[]];
  const slips = findSlips([main, ...dropIns], [...BUILT_IN.keys(), ...IDENTITY, REPLACE_ONLY]);
  const reader = new ClientReader(files);
  const isBlank = main.sections.length === 0 && main.defaults.size === 0;
  const found = new Map<string, [ClientConfig, line: number]>();
  for (const file of [main, ...dropIns]) {
    for (const section of file.sections) {
      const { name, line } = section;
      const client = reader.read(section, [file.defaults, main.defaults]);
      const [earlier] = found.get(name) ?? [];
      if (earlier && earlier.file !== main.path)
        throw mistake(file.path, line, `section [${name}] is already in ${earlier.file}`);
      if (earlier) {
        client.replaced = {
          keyId: earlier.keyId,
          enabled: earlier.enabled,
          secret: earlier.secret,
        };
        slips.push(
          `${file.path}:${line}: [${name}] replaces that section of ${main.path}; delete it there`,
        );
      }
      if (isBlank) client.lacksDefaults = true;
      found.set(name, [client, line]);
    }
  }
  const doubts = new Doubts();
  const clients = [...found.values()].map(
    ([client, line]: [ClientConfig, number]): ClientConfig => {
      doubts.add(client, line);
      return client;
    },
  );
  if (clients.length === 0) warnings.push(`${main.path} lists no client`);
  for (const warning of [...doubts.warnings, ...slips]) warnings.push(warning);
  return clients;
}
