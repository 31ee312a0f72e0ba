/** Reads the configuration directory. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { causeOf } from "../../base/errors";
import { decodeText, shellWord } from "../../base/text";
import { type ClientConfig, readClients } from "./clients";
import {
  CLIENTS_FILE,
  CONFIG_DIRECTORY,
  cannotRead,
  parseFile,
  readDropIns,
  readFile,
  SETTINGS_FILE,
} from "./files";
import {
  followSignpost,
  keepLastGood,
  lastGoodIn,
  type Originals,
  readLastGood,
  setSignpost,
} from "./last-good";
import { DEFAULT_STATE_DIRECTORY, type Flags, readSettings, type Settings } from "./settings";

const MAX_WARNINGS = 20;
const MISSING = "no such file or directory";

export interface Source {
  directory: string;
  flags: Flags;
  /** Set once the server runs. It then has clients to go on with, and needs no copy of them. */
  statedir?: string;
}

/** Plain data, so that it can cross a pipe as JSON. */
export interface Config {
  settings: Settings;
  clients: ClientConfig[];
  warnings: string[];
}

export interface Loaded extends Config {
  /** Makes these files the last good ones. A failure is added to the warnings. */
  keep(): void;
}

function settingsOf(
  { directory, flags }: Source,
  bytes: Buffer | undefined,
  warnings: string[],
): Settings {
  return readSettings(parseFile(join(directory, SETTINGS_FILE), bytes), flags, warnings);
}

/** Also where mandos.conf has a mistake or has gone, which must not hide who is disabled. */
export function stateDirectoryOf(source: Source): string {
  const { directory, flags, statedir = flags.statedir } = source;
  if (statedir) return statedir;
  const bytes = readFile(join(directory, SETTINGS_FILE));
  const isPurged =
    !bytes && directory === CONFIG_DIRECTORY && !existsSync(join(directory, CLIENTS_FILE));
  if (isPurged) return followSignpost();
  try {
    return settingsOf({ directory, flags: {} }, bytes, []).statedir;
  } catch {
    const text = decodeText(bytes ?? Buffer.alloc(0));
    return /^\s*statedir\s*[=:] *(\S.*?)\s*$/im.exec(text)?.[1] ?? DEFAULT_STATE_DIRECTORY;
  }
}

/** Without a clients.conf, it also says where the state was found. */
function readOriginals(
  source: Source,
  hasDropIns: boolean,
  warnings: string[],
): Originals & { statedir?: string } {
  const { directory } = source;
  const [settings, clients] = [SETTINGS_FILE, CLIENTS_FILE].map(
    (name: string): Buffer | undefined => readFile(join(directory, name)),
  );
  if (clients) return { settings, clients };
  const statedir = stateDirectoryOf(source);
  const kept = readLastGood(statedir);
  const path = join(directory, kept?.settings && !kept.clients ? SETTINGS_FILE : CLIENTS_FILE);
  if (!kept?.clients && (settings || !kept?.settings)) {
    if (!hasDropIns) throw cannotRead(join(directory, CLIENTS_FILE), MISSING);
    return { settings, clients, statedir };
  }
  const remedy = `make an empty one, or put the last good files back with: cp -n ${shellWord(lastGoodIn(statedir))}/*.conf ${shellWord(directory)}`;
  if (source.statedir !== undefined) throw cannotRead(path, MISSING, remedy);
  warnings.push(`${path} is missing, so we use our copy of it; ${remedy}`);
  return { settings: settings ?? kept.settings, clients: kept.clients, statedir };
}

export function loadConfig(source: Source): Loaded {
  const warnings: string[] = [];
  const dropIns = readDropIns(source.directory);
  const originals = readOriginals(source, dropIns !== undefined, warnings);
  const settings = settingsOf(source, originals.settings, warnings);
  settings.statedir = originals.statedir ?? settings.statedir;
  const main = parseFile(join(source.directory, CLIENTS_FILE), originals.clients);
  const clients = readClients([main, ...(dropIns ?? [])], warnings);
  const rest = warnings.splice(MAX_WARNINGS).length;
  if (rest > 0) warnings.push(`${rest} more warnings about ${source.directory} are not shown`);
  const keep = (): void => {
    const statedir = source.statedir ?? settings.statedir;
    try {
      keepLastGood(statedir, originals);
      if (source.directory === CONFIG_DIRECTORY) setSignpost(statedir);
    } catch (error) {
      warnings.push(
        `cannot keep a copy of the files in ${lastGoodIn(statedir)}: ${causeOf(error)}`,
      );
    }
  };
  return { settings, clients, warnings, keep };
}
