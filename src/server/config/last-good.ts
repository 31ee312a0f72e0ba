/**
 * A copy of the two files that purging Debian's mandos package deletes. It lies in the state
 * directory, which checkers may be able to write to, so it counts only in a folder of our own.
 */
import { closeSync, constants, fstatSync, mkdirSync, openSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { CLIENTS_FILE, parseFile, readFile, replaceFile, SETTINGS_FILE } from "./files";

const { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = constants;

/** Undefined stands for a file that does not exist. */
export interface Originals {
  settings: Buffer | undefined;
  clients: Buffer | undefined;
}

export const lastGoodIn = (statedir: string): string => join(statedir, "last-good");

function inFolder<T>(statedir: string, work: (folder: string) => T): T {
  const fd = openSync(lastGoodIn(statedir), O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
  try {
    const { uid, mode } = fstatSync(fd);
    if (uid !== process.geteuid?.() || mode & 0o077) throw new Error("others have access to it");
    return work(`/proc/self/fd/${fd}/.`);
  } finally {
    closeSync(fd);
  }
}

const readFrom = (folder: string): Originals => ({
  settings: readFile(join(folder, SETTINGS_FILE)),
  clients: readFile(join(folder, CLIENTS_FILE)),
});

export function readLastGood(statedir: string): Originals | undefined {
  try {
    return inFolder(statedir, readFrom);
  } catch {
    return undefined;
  }
}

const hasSections = (bytes: Buffer): boolean => parseFile("", bytes).sections.length > 0;

export function keepLastGood(statedir: string, { settings, clients }: Originals): void {
  mkdirSync(lastGoodIn(statedir), { recursive: true, mode: 0o700 });
  inFolder(statedir, (folder: string): void => {
    const kept = readFrom(folder);
    if (!settings) rmSync(join(folder, SETTINGS_FILE), { force: true });
    else if (!kept.settings?.equals(settings)) replaceFile(folder, SETTINGS_FILE, settings);
    if (!clients || kept.clients?.equals(clients)) return;
    // An emptied file is valid, but must not take the only copy of the secrets with it.
    if (kept.clients && !hasSections(clients) && hasSections(kept.clients))
      renameSync(join(folder, CLIENTS_FILE), join(folder, `${CLIENTS_FILE}.earlier`));
    replaceFile(folder, CLIENTS_FILE, clients);
  });
}
