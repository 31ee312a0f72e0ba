/** One of the two state files. It stays open, and is written in place within room made earlier. */
import {
  closeSync,
  constants,
  fdatasyncSync,
  fstatSync,
  openSync,
  renameSync,
  rmSync,
  writeSync,
} from "node:fs";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { readLimited } from "../../base/files";
import { PROGRAM } from "../log";
import { decodeState, NewerFormat, type Piece, type State } from "./format";

const { O_CREAT, O_EXCL, O_NOFOLLOW, O_RDWR } = constants;
const MAX_LENGTH = 2 ** 30;
const LEAST_SPARE = 64 * 1024;

export const WAYS_OUT = `import the output of "mandos-ctl --dump-json" with "${PROGRAM} --import-json FILE", or start once with --no-restore, which enables every client that clients.conf enables`;

function writeAt(fd: number, bytes: Buffer, offset: number): void {
  for (let done = 0; done < bytes.length; ) {
    done += writeSync(fd, bytes, done, bytes.length - done, offset + done);
  }
}

export class Copy {
  #fd: number | undefined;

  constructor(readonly path: string) {
    try {
      // We are still root, in a directory that may belong to the service user.
      this.#fd = openSync(path, O_RDWR | O_NOFOLLOW);
    } catch (error) {
      if (codeOf(error) !== "ENOENT") throw new Fatal(`cannot open ${path}: ${causeOf(error)}`);
    }
  }

  get exists(): boolean {
    return this.#fd !== undefined;
  }

  get size(): number {
    return this.#fd === undefined ? 0 : fstatSync(this.#fd).size;
  }

  /** Call it once. It gives the state, or why there is none. */
  read(maySkipNewer: boolean): State | string {
    if (this.#fd === undefined) return `${this.path}: it is missing`;
    try {
      return decodeState(readLimited(this.#fd, MAX_LENGTH));
    } catch (error) {
      const problem = `${this.path}: ${causeOf(error)}`;
      if (error instanceof NewerFormat && !maySkipNewer)
        throw new Fatal(problem, Exit.failure, `upgrade this program, ${WAYS_OUT}`);
      return problem;
    }
  }

  /** Durable on return. */
  write({ bytes, offset }: Piece): void {
    this.#fd ??= this.#create(bytes);
    if (offset === 0) this.#makeRoom(this.#fd, bytes.length);
    writeAt(this.#fd, bytes, offset);
    fdatasyncSync(this.#fd);
  }

  /** By way of another name, so that a crash in the very first write leaves no damaged file. */
  #create(bytes: Buffer): number {
    const draft = `${this.path}.new`;
    rmSync(draft, { force: true });
    const fd = openSync(draft, O_RDWR | O_CREAT | O_EXCL, 0o600);
    try {
      writeAt(fd, bytes, 0);
      fdatasyncSync(fd);
      renameSync(draft, this.path);
      return fd;
    } catch (error) {
      closeSync(fd);
      rmSync(draft, { force: true });
      throw error;
    }
  }

  /** Real bytes, not a hole, so that later writes need nothing from a disk that has filled up. */
  #makeRoom(fd: number, length: number): void {
    const { size } = this;
    const wanted = 2 * length + LEAST_SPARE;
    try {
      if (size < wanted) writeAt(fd, Buffer.alloc(wanted - size, "\n"), size);
    } catch (error) {
      if (this.size < length) throw error;
    }
  }
}
