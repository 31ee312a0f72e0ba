/** Compares an image with what would go into it today, and sees who can read it. */
import { existsSync, readFileSync, realpathSync, statfsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { findProgram } from "../../../base/programs";
import { shellWord } from "../../../base/text";
import { IMAGE_KEY_DIRECTORY, KEY_FILE_NAMES } from "../../../keys/files";
import { IMAGE_BINARY, IMAGE_DATABASE, type ImageFile } from "../../image/plan";
import { SEALED_KEYS_PATH } from "../../image/sealing";
import { areImagesHeld } from "../../setup/record";
import type { Problem } from "../finding";
import type { BootEntry } from "../loaders/entry";
import type { Tree } from "./tree";

const SCRIPT = "/scripts/init-premount/mandos-unlock";
const UNIT = "/etc/systemd/system/sysinit.target.wants/mandos-unlock-agent.service";
const FAT = 0x4d44;

/** The command that builds the entry's image anew. */
export function rebuilding(
  { images, version = "VERSION" }: BootEntry,
  isDracut: boolean = false,
): string {
  // Until then, a new image would hold keys that no server knows.
  if (areImagesHeld()) return "give the servers the new section, and finish mandos-unlock setup";
  const path = images.at(-1)?.path ?? `/boot/initrd.img-${version}`;
  const isInPlace = !images.at(-1)?.offset && dirname(path) === "/boot";
  const copy = isInPlace ? "" : `, and see that ${shellWord(path)} is made from it`;
  if (!findProgram("dracut") || (existsSync("/usr/sbin/update-initramfs") && !isDracut)) {
    const action = existsSync(`/boot/initrd.img-${version}`) ? "u" : "c";
    return `run update-initramfs -${action} -k ${shellWord(version)}${copy}`;
  }
  const target = isInPlace ? `${shellWord(path)} ` : "--kver ";
  return `run dracut --force ${target}${shellWord(version)}${copy}`;
}

export function startsAgent(tree: Tree): boolean {
  const isOrdered = tree.text("/scripts/init-premount/ORDER").includes(SCRIPT);
  return (isOrdered && tree.has(SCRIPT)) || tree.has(UNIT);
}

export function holdsOurBinary(tree: Tree): boolean {
  return !!tree.read(IMAGE_BINARY)?.equals(readFileSync(process.execPath));
}

/** The kinds of file that differ. */
export function outdated(tree: Tree, files: ImageFile[]): string[] {
  const stale = files
    .filter(({ path, bytes }: ImageFile): boolean => !tree.read(path)?.equals(bytes))
    .map(({ kind }: ImageFile): string => kind);
  return [...new Set(stale)];
}

export const holdsKeys = (tree: Tree): boolean =>
  [`${IMAGE_KEY_DIRECTORY}/${KEY_FILE_NAMES.tlsPrivkey}`, SEALED_KEYS_PATH, IMAGE_DATABASE].some(
    (path: string): boolean => tree.has(path),
  );

/** Whether anyone but root has one of the permissions in `bits`, which are a group's and others'. */
function othersMay(path: string, bits: number): boolean {
  for (let place = realpathSync(path); place !== "/"; ) {
    place = dirname(place);
    const { mode, uid } = statSync(place);
    if (uid === 0 && !(mode & 0o011)) return false;
  }
  const { mode, uid } = statSync(path);
  return uid !== 0 || !!(mode & bits);
}

function shutting(path: string): string {
  const word = shellWord(path);
  return statfsSync(path).type === FAT
    ? "FAT has no modes: mount that partition with umask=0077, in /etc/fstab"
    : `run chown root ${word}; chmod 600 ${word}`;
}

/** We run an image's programs as root, so it must be root's alone to change. */
export function whoCanWrite(path: string): Problem | undefined {
  if (!othersMay(path, 0o022)) return undefined;
  return { cause: "others than root can read or change it", remedy: shutting(path) };
}

export function whoCanRead(path: string): Problem | undefined {
  if (!othersMay(path, 0o044)) return undefined;
  return { cause: "holds the keys, and others than root can read it", remedy: shutting(path) };
}
