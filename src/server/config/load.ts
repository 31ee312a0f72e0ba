/** Reads the configuration directory. */
import { join } from "node:path";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { readLimited } from "../../base/files";
import { decodeText } from "../../base/text";
import { type ClientConfig, readClients } from "./clients";
import { type Ini, parseIni } from "./ini";
import { type Flags, readSettings, type Settings } from "./settings";

const MAX_FILE_LENGTH = 256 * 2 ** 20;
const MAX_WARNINGS = 20;

export interface Source {
  directory: string;
  flags: Flags;
}

/** Plain data, so that it can cross a pipe as JSON. */
export interface Config {
  settings: Settings;
  clients: ClientConfig[];
  warnings: string[];
}

function readIni(path: string, isOptional: boolean): Ini {
  let text = "";
  try {
    text = decodeText(readLimited(path, MAX_FILE_LENGTH));
  } catch (error) {
    if (!isOptional || codeOf(error) !== "ENOENT") {
      throw new Fatal(`cannot read ${path}: ${causeOf(error)}`, Exit.usage);
    }
  }
  return parseIni(path, text);
}

export function loadSettings({ directory, flags }: Source, warnings: string[] = []): Settings {
  return readSettings(readIni(join(directory, "mandos.conf"), true), flags, warnings);
}

export function loadConfig(source: Source): Config {
  const warnings: string[] = [];
  const settings = loadSettings(source, warnings);
  const clients = readClients(readIni(join(source.directory, "clients.conf"), false), warnings);
  const rest = warnings.splice(MAX_WARNINGS).length;
  if (rest > 0) warnings.push(`${rest} more warnings about ${source.directory} are not shown`);
  return { settings, clients, warnings };
}
