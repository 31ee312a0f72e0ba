import { ptr } from "bun:ffi";
import { listIfPresent, readIfPresent } from "../base/files";
import { NOBODY } from "./ids";
import { checked, libc } from "./libc";

const PR_SET_DUMPABLE = 4;
const PR_SET_NO_NEW_PRIVS = 38;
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

/** `denied` is execve, execveat, ptrace, unshare and setns. */
const SYSCALLS =
  process.arch === "arm64"
    ? { architecture: 0xc00000b7, seccomp: 277, denied: [221, 281, 117, 97, 268] }
    : { architecture: 0xc000003e, seccomp: 317, denied: [59, 322, 101, 272, 308] };

/** A classic BPF program over struct seccomp_data; see seccomp(2). */
function syscallFilter(): Buffer {
  const [LOAD, IF_EQUAL, IF_AT_LEAST, RETURN] = [0x20, 0x15, 0x35, 0x06];
  const refuse = [RETURN, 0, 0, 0x00050001];
  const X32_CALLS = 0x40000000;
  const program: number[][] = [
    [LOAD, 0, 0, 4],
    [IF_EQUAL, 1, 0, SYSCALLS.architecture],
    refuse,
    [LOAD, 0, 0, 0],
    [IF_AT_LEAST, 0, 1, X32_CALLS],
    refuse,
    ...SYSCALLS.denied.flatMap((call: number): number[][] => [[IF_EQUAL, 0, 1, call], refuse]),
    [RETURN, 0, 0, 0x7fff0000],
  ];
  const bytes = Buffer.alloc(program.length * 8);
  for (const [index, [code = 0, yes = 0, no = 0, operand = 0]] of program.entries()) {
    bytes.writeUInt32LE((code | (yes << 16) | (no << 24)) >>> 0, index * 8);
    bytes.writeUInt32LE(operand, index * 8 + 4);
  }
  return bytes;
}

/**
 * prctl reaches the calling thread alone. Installing a filter with TSYNC also copies no_new_privs
 * to the runtime's other threads.
 */
function confineAllThreads(): boolean {
  checked(libc.prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
  const filter = syscallFilter();
  // One allocation for struct sock_fprog and the filter keeps the pointer valid during the call.
  const program = Buffer.from(new ArrayBuffer(16 + filter.length));
  filter.copy(program, 16);
  program.writeUInt16LE(filter.length / 8, 0);
  program.writeBigUInt64LE(BigInt(ptr(program)) + 16n, 8);
  const [SET_MODE_FILTER, TSYNC] = [1, 1];
  return libc.syscall(SYSCALLS.seccomp, SET_MODE_FILTER, TSYNC, program) === 0;
}

export function becomeUser(uid: number, gid: number): void {
  process.setgroups?.([]);
  process.setgid?.(gid);
  process.setuid?.(uid);
}

/** Gives up root for good. Returns false where the kernel or an emulator has no seccomp. */
export function dropPrivileges(): boolean {
  if (process.geteuid?.() === 0) becomeUser(NOBODY, NOBODY);
  // Changing the user resets the dumpable flag.
  forbidDumps();
  for (const thread of listIfPresent("/proc/self/task")) {
    if (/^CapPrm:\s*0*[1-9a-f]/m.test(readIfPresent(`/proc/self/task/${thread}/status`) ?? "")) {
      throw new Error("a thread has kept its capabilities");
    }
  }
  return confineAllThreads();
}
