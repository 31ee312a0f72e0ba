/** The libc calls that only the server needs. They have a file of their own, so the client does not bind them. */
import { CString, dlopen, type Pointer, read } from "bun:ffi";
import { closeSync, openSync } from "node:fs";
import { codeOf } from "../base/errors";
import { addressText, canonicalAddress, type Endpoint } from "./address";
import { AF_INET, AF_INET6 } from "./inet";
import { checked, int32, libc } from "./libc";

const { symbols: more } = dlopen("libc.so.6", {
  dup2: { args: ["i32", "i32"], returns: "i32" },
  fcntl: { args: ["i32", "i32", "i64"], returns: "i32" },
  flock: { args: ["i32", "i32"], returns: "i32" },
  getpwnam: { args: ["ptr"], returns: "ptr" },
  getpwuid: { args: ["u32"], returns: "ptr" },
  getrlimit: { args: ["i32", "ptr"], returns: "i32" },
  getsockname: { args: ["i32", "ptr", "ptr"], returns: "i32" },
  listen: { args: ["i32", "i32"], returns: "i32" },
});

export interface User {
  uid: number;
  gid: number;
  home: string;
  name: string;
}

export function findUser(user: string | number): User | undefined {
  const entry =
    typeof user === "number" ? more.getpwuid(user) : more.getpwnam(Buffer.from(`${user}\0`));
  if (!entry) return undefined;
  // The offsets of struct passwd on 64-bit Linux.
  const home = new CString(read.ptr(entry, 32) as Pointer).toString();
  const name = new CString(read.ptr(entry, 0) as Pointer).toString();
  return { uid: read.u32(entry, 16), gid: read.u32(entry, 20), home, name };
}

/** For what root cannot do without capabilities, or in a namespace that has no other user. */
export function unlessPowerless(action: () => void): void {
  try {
    action();
  } catch (error) {
    if (!["EPERM", "EINVAL"].includes(codeOf(error))) throw error;
  }
}

/** Throws EAGAIN while another process has the lock. It ends with the process, however that dies. */
export function lock(fd: number, mayWait: boolean = false): void {
  const [EXCLUSIVE, NO_WAIT] = [2, 4];
  checked(more.flock(fd, EXCLUSIVE | (mayWait ? 0 : NO_WAIT)));
}

export function descriptorLimit(): number {
  const RLIMIT_NOFILE = 7;
  const limits = Buffer.alloc(16);
  checked(more.getrlimit(RLIMIT_NOFILE, limits));
  return Number(limits.readBigUInt64LE(0));
}

export function detachFromTerminal(): void {
  const nowhere = openSync("/dev/null", "r+");
  for (const fd of [0, 1, 2]) checked(more.dup2(nowhere, fd));
  closeSync(nowhere);
}

/** Keeps an inherited descriptor from the checkers. */
export function closeOnExec(fd: number): void {
  const [SET_FLAGS, CLOSE_ON_EXEC] = [2, 1];
  checked(more.fcntl(fd, SET_FLAGS, CLOSE_ON_EXEC));
}

/** Only its reading end does not block. */
export function openPipe(): [reading: number, writing: number] {
  const [CLOSE_ON_EXEC, SET_STATUS, NO_BLOCKING] = [0x80000, 4, 0x800];
  const ends = Buffer.alloc(8);
  checked(libc.pipe2(ends, CLOSE_ON_EXEC));
  more.fcntl(ends.readInt32LE(0), SET_STATUS, NO_BLOCKING);
  return [ends.readInt32LE(0), ends.readInt32LE(4)];
}

/** The runtime's type definitions omit `fd`. */
export const descriptorOf = (socket: object): number => (socket as { fd: number }).fd;

/** Who connected to a Unix socket, or who made it listen. The PID is 0 outside our namespace. */
export function peerOf(fd: number): { pid: number; uid: number } {
  const [SOL_SOCKET, SO_PEERCRED] = [1, 17];
  const value = Buffer.alloc(12);
  checked(libc.getsockopt(fd, SOL_SOCKET, SO_PEERCRED, value, int32(value.length)));
  return { pid: value.readInt32LE(0), uid: value.readUInt32LE(4) };
}

/** Asks for the longest queue that net.core.somaxconn allows. It also works on a listening socket. */
export function listenWithLongQueue(fd: number): void {
  checked(more.listen(fd, 65535));
}

export function bindToLink(fd: number, name: string): void {
  const [SOL_SOCKET, SO_BINDTODEVICE] = [1, 25];
  const text = Buffer.from(name);
  checked(libc.setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, text, text.length));
}

/** The index of the link that the socket is tied to, or 0. */
export function linkOf(fd: number): number {
  const [SOL_SOCKET, SO_BINDTOIFINDEX] = [1, 62];
  const value = int32(0);
  libc.getsockopt(fd, SOL_SOCKET, SO_BINDTOIFINDEX, value, int32(4));
  return value.readInt32LE();
}

export function isIpv6Only(fd: number): boolean {
  const [IPPROTO_IPV6, IPV6_V6ONLY] = [41, 26];
  const value = int32(0);
  libc.getsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, value, int32(4));
  return value.readInt32LE() !== 0;
}

export function localEndpoint(fd: number): Endpoint {
  const name = Buffer.alloc(128);
  checked(more.getsockname(fd, name, int32(name.length)));
  const family = name.readUInt16LE(0);
  if (family !== AF_INET && family !== AF_INET6) throw new Error("it is not a TCP socket");
  const text = addressText(family === AF_INET ? name.subarray(4, 8) : name.subarray(8, 24));
  return { address: canonicalAddress(text) ?? text, port: name.readUInt16BE(2) };
}
