/**
 * The state directory. Each change goes to two files, one after the other, so that one of them is
 * whole at every moment, and either can stand in for the other.
 */
import { createHash } from "node:crypto";
import { closeSync, constants, fchownSync, fsyncSync, mkdirSync, openSync, rmSync } from "node:fs";
import { join } from "node:path";
import { causeOf, codeOf, Fatal } from "../../base/errors";
import { listIfPresent } from "../../base/files";
import { lock, type User, unlessPowerless } from "../../linux/service";
import { log } from "../log";
import { Copy } from "./copy";
import { encodeAppend, encodeWhole, type Piece, type State, type Tail } from "./format";
import type { ClientRecord } from "./record";
import { identityOf, type Roster } from "./roster";
import { stampNow } from "./stamp";

const { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = constants;

const markName = (name: string): string => createHash("sha256").update(name).digest("hex");

export class Store {
  readonly #directory: number;
  readonly #marks: number;
  /** In the order of writing: one that may be damaged or stale comes first. */
  readonly #copies: Copy[];
  #sequence = 0;
  /** Missing while the copies are not known to be alike. */
  #tail: Tail | undefined;
  predecessor: string | null = null;

  /** Opens all that it will need, so that it keeps working for `user` once root is given up. */
  constructor(
    readonly path: string,
    user: User | undefined,
  ) {
    try {
      mkdirSync(join(path, "disabled"), { recursive: true, mode: 0o700 });
      this.#directory = openSync(path, O_RDONLY | O_DIRECTORY);
      lock(this.#directory);
      this.#marks = openSync(join(path, "disabled"), O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
      if (user) unlessPowerless((): void => fchownSync(this.#marks, user.uid, user.gid));
    } catch (error) {
      const isLocked = ["EAGAIN", "EWOULDBLOCK"].includes(codeOf(error));
      const cause = isLocked ? "another server is using it" : causeOf(error);
      throw new Fatal(`cannot use the state directory ${path}: ${cause}`);
    }
    this.#copies = [new Copy(join(path, "state.1")), new Copy(join(path, "state.2"))];
  }

  get exists(): boolean {
    return this.#copies.some(({ exists }: Copy): boolean => exists);
  }

  /** False until both copies hold all that was last given to `write`. */
  get isCurrent(): boolean {
    return this.#tail !== undefined;
  }

  /** The directory by a short path, which works whoever we are by now. */
  get heldPath(): string {
    return `/proc/self/fd/${this.#directory}`;
  }

  get #marksPath(): string {
    return `/proc/self/fd/${this.#marks}`;
  }

  /** The newest whole copy, if any, and what is wrong with the others. */
  read(maySkipNewer: boolean): { state: State | undefined; problems: string[] } {
    const found = this.#copies.map((copy: Copy): State | string => copy.read(maySkipNewer));
    const problems = found.filter((one: State | string): one is string => typeof one === "string");
    const [first, second] = found.map((one: State | string): State | undefined =>
      typeof one === "string" ? undefined : one,
    );
    const state = (first?.sequence ?? 0) > (second?.sequence ?? 0) ? first : second;
    if (state && state === first) this.#copies.reverse();
    this.#sequence = state?.sequence ?? 0;
    return { state, problems: this.exists ? problems : [] };
  }

  /** Durable on return. Without `changed`, or without room to append it, `all` is written. */
  write(all: () => Roster, changed?: ClientRecord[]): void {
    const mark = { sequence: ++this.#sequence, stamp: stampNow() };
    const appended = this.#tail && changed && encodeAppend(this.#tail, changed, mark);
    const fits = ({ offset, bytes }: Piece): boolean =>
      this.#copies.every(({ size }: Copy): boolean => offset + bytes.length <= size);
    const piece =
      appended && fits(appended) ? appended : encodeWhole(all(), mark, this.predecessor);
    this.#tail = undefined;
    for (const [index, copy] of this.#copies.entries()) {
      try {
        const isNew = !copy.exists;
        copy.write(piece);
        if (isNew) fsyncSync(this.#directory);
      } catch (error) {
        const problem = `cannot write ${copy.path}: ${causeOf(error)}`;
        if (index === 0) throw new Error(problem);
        log("ERROR", `${problem}; the state is saved in one copy only`);
        this.#copies.reverse();
        break;
      }
      if (index === 1) this.#tail = piece.tail;
    }
    if (piece !== appended) this.#clearMarks();
  }

  /**
   * The last resort where even writing in place fails, as on a full copy-on-write file system: an
   * empty file, which needs no data block, keeps the client disabled at the next start.
   */
  markDisabled(record: ClientRecord): void {
    closeSync(openSync(join(this.#marksPath, markName(identityOf(record))), "w", 0o600));
    fsyncSync(this.#marks);
  }

  /** Tells which records `markDisabled` has been called for since the last good write. */
  readMarks(): (record: ClientRecord) => boolean {
    const marks = new Set(listIfPresent(this.#marksPath));
    // Beside format 1, a mark stands for a name.
    return (record: ClientRecord): boolean =>
      marks.size > 0 &&
      [identityOf(record), record.name].some((text: string): boolean => marks.has(markName(text)));
  }

  #clearMarks(): void {
    try {
      const marks = listIfPresent(this.#marksPath);
      for (const mark of marks) rmSync(join(this.#marksPath, mark));
      if (marks.length > 0) fsyncSync(this.#marks);
    } catch (error) {
      log("ERROR", `cannot empty ${join(this.path, "disabled")}: ${causeOf(error)}`);
    }
  }
}
