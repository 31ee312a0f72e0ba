/** Reads the configuration directory. */
import { join } from "node:path";
import { causeOf } from "../../base/errors";
import { shellWord } from "../../base/text";
import { type ClientConfig, readClients } from "./clients";
import { CLIENTS_FILE, cannotRead, parseFile, readDropIns, readFile, SETTINGS_FILE } from "./files";
import { keepLastGood, lastGoodIn, type Originals, readLastGood } from "./last-good";
import { type Flags, readSettings, type Settings } from "./settings";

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

/** `isNew`: clients.d exists and is empty, as on a new server. */
function readOriginals(source: Source, isNew: boolean, warnings: string[]): Originals {
  const { directory } = source;
  const path = join(directory, CLIENTS_FILE);
  const [settings, clients] = [readFile(join(directory, SETTINGS_FILE)), readFile(path)];
  if (clients) return { settings, clients };
  const statedir = source.statedir ?? settingsOf(source, settings, []).statedir;
  const kept = readLastGood(statedir);
  // With clients but no trace of an earlier start, mandos.conf may be gone too, and with it the
  // way to the state that says who is disabled.
  if (!kept && !isNew) throw cannotRead(path, MISSING);
  if (!kept?.clients) return { settings, clients };
  const remedy = `put the last good files back with: cp -n ${shellWord(lastGoodIn(statedir))}/*.conf ${shellWord(directory)}`;
  if (source.statedir !== undefined) throw cannotRead(path, MISSING, remedy);
  warnings.push(`${path} is missing, so we use our copy of it; ${remedy}`);
  return { settings: settings ?? kept.settings, clients: kept.clients };
}

export function loadConfig(source: Source): Loaded {
  const warnings: string[] = [];
  const dropIns = readDropIns(source.directory);
  const originals = readOriginals(source, dropIns?.length === 0, warnings);
  const settings = settingsOf(source, originals.settings, warnings);
  const main = parseFile(join(source.directory, CLIENTS_FILE), originals.clients);
  const clients = readClients([main, ...(dropIns ?? [])], warnings);
  const rest = warnings.splice(MAX_WARNINGS).length;
  if (rest > 0) warnings.push(`${rest} more warnings about ${source.directory} are not shown`);
  const keep = (): void => {
    const statedir = source.statedir ?? settings.statedir;
    try {
      keepLastGood(statedir, originals);
    } catch (error) {
      warnings.push(
        `cannot keep a copy of the files in ${lastGoodIn(statedir)}: ${causeOf(error)}`,
      );
    }
  };
  return { settings, clients, warnings, keep };
}
