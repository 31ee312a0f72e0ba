import { mkdtempSync, rmdirSync } from "node:fs";
import { listIfPresent } from "../base/files";
import { allowedCalls } from "./allowed-calls";
import { NOBODY } from "./ids";
import { checked, int32, libc } from "./libc";
import { filterAllThreads } from "./seccomp";

const PR_SET_PDEATHSIG = 1;
const PR_SET_DUMPABLE = 4;
const PR_CAP_AMBIENT = 47;
const PR_CAP_AMBIENT_CLEAR_ALL = 4;
const RLIMIT_CORE = 4;

/** Keeps keys and secrets out of core files, and from other processes of the same user. */
export function forbidDumps(): void {
  checked(libc.setrlimit(RLIMIT_CORE, Buffer.alloc(16)));
  checked(libc.prctl(PR_SET_DUMPABLE, 0, 0, 0, 0));
}

/** Keeps the capabilities of a caller who is not root from passing to the programs we start. */
export function clearAmbientCapabilities(): void {
  libc.prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0);
}

export function becomeUser(uid: number, gid: number): void {
  process.setgroups?.([]);
  process.setgid?.(gid);
  process.setuid?.(uid);
}

/**
 * Makes a deleted directory the root, in which nothing can be found or made. Unlike Landlock, this
 * also binds the threads that the runtime has started already.
 */
function enterEmptyRoot(): void {
  for (const parent of ["/run", "/tmp"]) {
    try {
      const directory = mkdtempSync(`${parent}/.empty-`);
      process.chdir(directory);
      rmdirSync(directory);
      libc.chroot(Buffer.from(".\0"));
      return;
    } catch {
      // The filter refuses every path even without this.
    }
  }
}

function hasCapabilities(thread: string): boolean {
  const VERSION_3 = 0x20080522;
  // The effective, permitted and inheritable sets: their low halves, then their high ones.
  const sets = Buffer.alloc(24);
  libc.capget(Buffer.concat([int32(VERSION_3), int32(Number(thread))]), sets);
  return sets.readUInt32LE(4) !== 0 || sets.readUInt32LE(16) !== 0;
}

/**
 * Gives up root, the file system and all unlisted calls for good. Returns false where the kernel
 * or an emulator has no seccomp.
 */
export function dropPrivileges(): boolean {
  const threads = listIfPresent("/proc/self/task");
  if (process.geteuid?.() === 0) {
    enterEmptyRoot();
    becomeUser(NOBODY, NOBODY);
  }
  // Changing the user resets both of these. A process that hangs would not see its pipe close.
  forbidDumps();
  const SIGKILL = 9;
  libc.prctl(PR_SET_PDEATHSIG, SIGKILL, 0, 0, 0);
  if (threads.some(hasCapabilities)) throw new Error("a thread has kept its capabilities");
  return filterAllThreads(allowedCalls(process.pid));
}
