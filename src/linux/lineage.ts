/**
 * Tells our descendants from other processes of the same user, however they fork or detach. They
 * inherit a hard limit that only CAP_SYS_RESOURCE can raise: that on file locks, which Linux has not
 * enforced since 2.4.
 */
import { readIfPresent } from "../base/files";
import { checked, libc } from "./libc";

const RLIMIT_LOCKS = 10;

/** Undefined when the process has ended. */
function limitOf(pid: number | "self"): number | undefined {
  const text = /^Max file locks +\S+ +(\S+)/m.exec(readIfPresent(`/proc/${pid}/limits`) ?? "")?.[1];
  return text === undefined
    ? undefined
    : text === "unlimited"
      ? Number.POSITIVE_INFINITY
      : Number(text);
}

/** Returns the test for descendants. One that has ended counts as one. */
export function markDescendants(): (pid: number) => boolean {
  const mark = Math.max(Math.min(limitOf("self") ?? 0, 2 ** 31) - 1, 0);
  const limits = Buffer.alloc(16);
  limits.writeUInt32LE(mark, 0);
  limits.writeUInt32LE(mark, 8);
  checked(libc.setrlimit(RLIMIT_LOCKS, limits));
  // A process that we cannot see, which has the PID 0, is not below us.
  return (pid: number): boolean => pid !== 0 && (limitOf(pid) ?? 0) <= mark;
}
