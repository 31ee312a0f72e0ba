/** The files of the configuration directory. */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { readLimited } from "../../base/files";
import { decodeText } from "../../base/text";
import { type Ini, parseIni } from "./ini";

export const CONFIG_DIRECTORY = "/etc/mandos";
export const [SETTINGS_FILE, CLIENTS_FILE, DROP_INS] = ["mandos.conf", "clients.conf", "clients.d"];
const MAX_FILE_LENGTH = 256 * 2 ** 20;

export function cannotRead(path: string, cause: string, remedy?: string): Fatal {
  return new Fatal(`cannot read ${path}: ${cause}`, Exit.usage, remedy);
}

function unlessMissing<T>(path: string, read: (path: string) => T): T | undefined {
  try {
    return read(path);
  } catch (error) {
    if (codeOf(error) === "ENOENT") return undefined;
    throw cannotRead(path, causeOf(error));
  }
}

/** Undefined when it does not exist. */
export function readFile(path: string): Buffer | undefined {
  return unlessMissing(path, (): Buffer => readLimited(path, MAX_FILE_LENGTH));
}

export function parseFile(path: string, bytes: Buffer | undefined): Ini {
  return parseIni(path, bytes ? decodeText(bytes) : "");
}

export const readIni = (path: string): Ini => parseFile(path, readFile(path));

/** In the order of their names. Undefined when there is no clients.d. */
export function readDropIns(directory: string): Ini[] | undefined {
  const folder = join(directory, DROP_INS);
  return unlessMissing(folder, (): string[] => readdirSync(folder))
    ?.filter((name: string): boolean => /^[^.].*\.conf$/is.test(name))
    .sort()
    .map((name: string): Ini => readIni(join(folder, name)));
}
