/** Writes the four key files so that no crash leaves one half written, and no old key is lost. */
import {
  closeSync,
  constants,
  copyFileSync,
  fsyncSync,
  lstatSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
} from "node:fs";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { listIfPresent, writeAll } from "../../base/files";
import { KEY_FILE_NAMES, KEY_ROLES, type KeyRole } from "../../keys/files";

const exists = (path: string): boolean => !!lstatSync(path, { throwIfNoEntry: false });

function withFile(path: string, flags: string, work: (fd: number) => void = (): void => {}): void {
  const fd = openSync(path, flags, 0o600);
  try {
    work(fd);
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

function refusal(directory: string, error: unknown): Fatal {
  const remedy = "run this as root, or name another directory with --keydir";
  const cause = `cannot write keys in ${directory}: ${causeOf(error)}`;
  return new Fatal(cause, Exit.failure, codeOf(error) === "EACCES" ? remedy : undefined);
}

export function refuseToReplace(directory: string): void {
  let path: string | undefined;
  try {
    path = Object.values(KEY_FILE_NAMES)
      .map((name: string): string => `${directory}/${name}`)
      .find(exists);
  } catch (error) {
    throw refusal(directory, error);
  }
  if (path)
    throw new Fatal(
      `${path} exists`,
      Exit.keys,
      "--force replaces the keys and keeps the old ones as backups",
    );
}

/** Returns the suffix that the backups got, if there were old keys. */
export function storeKeys(directory: string, texts: Record<KeyRole, string>): string | undefined {
  const path = (role: KeyRole): string => `${directory}/${KEY_FILE_NAMES[role]}`;
  const draft = (role: KeyRole): string => `${directory}/.${KEY_FILE_NAMES[role]}.${process.pid}`;
  try {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    finishStoring(directory);
    try {
      for (const role of KEY_ROLES) {
        withFile(draft(role), "wx", (fd: number): void => writeAll(fd, Buffer.from(texts[role])));
      }
      // One number for the whole set, in the style of `cp --backup=numbered`.
      let number = 1;
      while (KEY_ROLES.some((role: KeyRole): boolean => exists(`${path(role)}.~${number}~`)))
        number++;
      const old = KEY_ROLES.map(path).filter(exists);
      for (const file of old) {
        copyFileSync(file, `${file}.~${number}~`, constants.COPYFILE_EXCL);
        withFile(`${file}.~${number}~`, "r");
      }
      withFile(directory, "r");
      for (const role of KEY_ROLES) renameSync(draft(role), path(role));
      withFile(directory, "r");
      return old.length > 0 ? `.~${number}~` : undefined;
    } finally {
      for (const role of KEY_ROLES.toReversed()) rmSync(draft(role), { force: true });
    }
  } catch (error) {
    throw refusal(directory, error);
  }
}

/** Completes a `storeKeys` that was killed, or clears away what it left. */
export function finishStoring(directory: string): void {
  const names = listIfPresent(directory);
  const wanted = KEY_ROLES.map((role: KeyRole): string => KEY_FILE_NAMES[role]);
  // Whatever cuts us off, the first draft goes last.
  for (const draft of names.toReversed()) {
    const [, name = "", pid] = /^\.(.*)\.(\d+)$/.exec(draft) ?? [];
    if (!wanted.includes(name)) continue;
    // No file gets its name before all four are whole, and the first goes first.
    if (names.includes(`.${wanted[0]}.${pid}`)) rmSync(`${directory}/${draft}`);
    else renameSync(`${directory}/${draft}`, `${directory}/${name}`);
  }
}
