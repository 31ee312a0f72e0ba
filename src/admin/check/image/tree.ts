/** The files of an unpacked image. No name or symbolic link in it can lead outside. */
import {
  chmodSync,
  chownSync,
  closeSync,
  constants,
  existsSync,
  linkSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  readlinkSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname } from "node:path";
import { listIfPresent, writeAll } from "../../../base/files";
import { isExecutable } from "../../../base/programs";
import type { Member } from "./cpio";

const MAX_LINKS_FOLLOWED = 40;
/** Most of an image, and nothing that a rehearsal can load. They are unpacked empty. */
const FOR_THE_KERNEL = /lib\/(firmware\/|modules\/.*\.ko(\.\w+)?$)/;

function linkAt(path: string): string | undefined {
  try {
    return readlinkSync(path);
  } catch {
    return undefined;
  }
}

export class Tree {
  readonly root: string;
  /** What the kernel would unpack. */
  bytes = 0;
  readonly #inodes = new Map<string, string>();

  constructor(root: string) {
    this.root = root;
  }

  /** Where a path of the image lies on the running system. */
  locate(path: string): string {
    const todo = path.split("/");
    let done: string[] = [];
    for (let followed = 0, part = todo.shift(); part !== undefined; part = todo.shift()) {
      if (part === "..") done.pop();
      if (/^\.{0,2}$/.test(part)) continue;
      const here = [this.root, ...done, part].join("/");
      const target = linkAt(here);
      if (target === undefined) {
        done.push(part);
        continue;
      }
      if (++followed > MAX_LINKS_FOLLOWED) throw new Error(`${path} is a loop of links`);
      if (target.startsWith("/")) done = [];
      todo.unshift(...target.split("/"));
    }
    return [this.root, ...done].join("/");
  }

  has(path: string): boolean {
    return existsSync(this.locate(path));
  }

  isExecutable(path: string): boolean {
    return isExecutable(this.locate(path));
  }

  list(directory: string): string[] {
    return listIfPresent(this.locate(directory));
  }

  read(path: string): Buffer | undefined {
    try {
      return readFileSync(this.locate(path));
    } catch {
      return undefined;
    }
  }

  text(path: string): string {
    return this.read(path)?.toString() ?? "";
  }

  write(path: string, text: string | Buffer): void {
    const target = this.locate(path);
    mkdirSync(dirname(target), { recursive: true });
    writeFileSync(target, text);
  }

  /** A later member replaces an earlier one, as in the kernel. Device nodes are left out. */
  async add(
    member: Member,
    read: (take?: (bytes: Buffer) => void) => Promise<void>,
  ): Promise<void> {
    const { name, mode, uid, gid, size, inode } = member;
    if (/^\.{0,2}$/.test(basename(name))) return read();
    const path = `${this.locate(dirname(name))}/${basename(name)}`;
    const type = mode & constants.S_IFMT;
    const old = lstatSync(path, { throwIfNoEntry: false });
    this.bytes += size;
    mkdirSync(dirname(path), { recursive: true });
    if (!(old?.isDirectory() && type === constants.S_IFDIR))
      rmSync(path, { force: true, recursive: true });
    if (type === constants.S_IFLNK) {
      const chunks: Buffer[] = [];
      await read((bytes: Buffer): unknown => chunks.push(bytes));
      return symlinkSync(Buffer.concat(chunks).toString().replace(/\0.*/s, ""), path);
    }
    if (type === constants.S_IFREG) {
      const first = inode && this.#inodes.get(inode);
      if (first) linkSync(first, path);
      else if (inode) this.#inodes.set(inode, path);
      const { O_WRONLY, O_CREAT, O_NOFOLLOW } = constants;
      const fd = openSync(path, O_WRONLY | O_CREAT | O_NOFOLLOW, 0o600);
      const take = (bytes: Buffer): void => writeAll(fd, bytes);
      await read(FOR_THE_KERNEL.test(name) ? undefined : take).finally((): void => closeSync(fd));
    } else {
      await read();
      if (type !== constants.S_IFDIR) return;
      mkdirSync(path, { recursive: true });
    }
    chownSync(path, uid, gid);
    chmodSync(path, mode & 0o7777);
  }
}
