/**
 * A copy of the two files that purging Debian's mandos package deletes. It lies in the state
 * directory, which checkers may be able to write to, so it counts only in a folder of our own.
 */
import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
} from "node:fs";
import { join, resolve } from "node:path";
import { replaceFile } from "../../base/durable";
import { Exit, Fatal } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { CLIENTS_FILE, parseFile, readFile, SETTINGS_FILE } from "./files";
import { DEFAULT_STATE_DIRECTORY } from "./settings";

const SIGNPOST = "statedir";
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

/** The purge also takes the setting that leads to a state elsewhere, so the usual place points there. */
export function setSignpost(statedir: string): void {
  const target = resolve(statedir);
  try {
    if (!existsSync(DEFAULT_STATE_DIRECTORY)) return;
    mkdirSync(lastGoodIn(DEFAULT_STATE_DIRECTORY), { recursive: true, mode: 0o700 });
    inFolder(DEFAULT_STATE_DIRECTORY, (folder: string): void => {
      if (target === DEFAULT_STATE_DIRECTORY) rmSync(join(folder, SIGNPOST), { force: true });
      else if (`${readFile(join(folder, SIGNPOST))}` !== target)
        replaceFile(folder, SIGNPOST, target);
    });
  } catch {
    // A server that is not root's has no business there.
  }
}

function readSignpost(): string | undefined {
  try {
    return inFolder(DEFAULT_STATE_DIRECTORY, (folder: string): string | undefined =>
      readFile(join(folder, SIGNPOST))?.toString(),
    );
  } catch {
    return undefined;
  }
}

const stateIn = (statedir: string): string => join(statedir, "state.1");

/** For when no file is left to name the state directory. */
export function followSignpost(): string {
  const target = readSignpost();
  if (target && existsSync(stateIn(DEFAULT_STATE_DIRECTORY))) {
    const cause = `the configuration is missing, and there is a state in ${DEFAULT_STATE_DIRECTORY} and one in ${target}`;
    throw new Fatal(cause, Exit.usage, "name the right one with --statedir");
  }
  return target ?? DEFAULT_STATE_DIRECTORY;
}

/** For when the clients were put back, but not the setting that leads to their state. */
export function refuseLostState(statedir: string): void {
  if (statedir !== DEFAULT_STATE_DIRECTORY || existsSync(stateIn(statedir))) return;
  const target = readSignpost();
  if (!target || !readIfPresent(stateIn(target))?.includes('"enabled":false')) return;
  const cause = `the last server here kept its state in ${target}, and that lists disabled clients`;
  throw new Fatal(
    cause,
    Exit.usage,
    "set statedir in mandos.conf, or start once with --no-restore",
  );
}
