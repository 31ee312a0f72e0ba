/**
 * Sockets are made here and then handed to the runtime, because the options that tie one to a
 * link must be set before it binds or connects.
 */
import { codeOf } from "../base/errors";
import { addressBytes, type Endpoint, isIpv6 } from "./address";
import { AF_INET, AF_INET6 } from "./inet";
import { checked, int32, libc, SystemError } from "./libc";

export const SOCK_NONBLOCK = 0x800;
export const SOCK_CLOEXEC = 0x80000;
export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;

/** Level and name. The worker may set no other; the runtime sets `linger` and `cork`. */
export const SOCKET_OPTIONS = {
  reuseAddress: [1, 2],
  error: [1, 4],
  dontRoute: [1, 5],
  broadcast: [1, 6],
  keepAlive: [1, 9],
  linger: [1, 13],
  bindToIndex: [1, 62],
  noDelay: [6, 1],
  segmentSize: [6, 2],
  cork: [6, 3],
  keepIdle: [6, 4],
  keepInterval: [6, 5],
  keepCount: [6, 6],
  quickAck: [6, 12],
  multicastLink4: [0, 32],
  multicastHops4: [0, 33],
  join4: [0, 35],
  multicastHops6: [41, 18],
  join6: [41, 20],
} as const;

function setOption(fd: number, name: keyof typeof SOCKET_OPTIONS, value: number | Buffer): number {
  const bytes = typeof value === "number" ? int32(value) : value;
  return libc.setsockopt(fd, SOCKET_OPTIONS[name][0], SOCKET_OPTIONS[name][1], bytes, bytes.length);
}

export function familyOf(address: string): number {
  return isIpv6(address) ? AF_INET6 : AF_INET;
}

function socketAddress({ address, port }: Endpoint, link: number): Buffer {
  const six = isIpv6(address);
  const bytes = Buffer.alloc(six ? 28 : 16);
  bytes.writeUInt16LE(familyOf(address), 0);
  bytes.writeUInt16BE(port, 2);
  addressBytes(address).copy(bytes, six ? 8 : 4);
  if (six) bytes.writeUInt32LE(link, 24);
  return bytes;
}

function bind(fd: number, local: Endpoint, link: number): void {
  const name = socketAddress(local, link);
  checked(libc.bind(fd, name, name.length));
}

function connect(fd: number, remote: Endpoint, link: number): void {
  const name = socketAddress(remote, link);
  try {
    checked(libc.connect(fd, name, name.length));
  } catch (error) {
    if (codeOf(error) !== "EINPROGRESS") throw error;
  }
}

/** Returns a socket that `prepare` has set up. A link of 0 means any. */
function open(address: string, type: number, link: number, prepare: (fd: number) => void): number {
  const fd = checked(libc.socket(familyOf(address), type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  try {
    // Linux before 5.7 refuses this to us. Link-local addresses are tied by their scope anyway.
    if (link !== 0) setOption(fd, "bindToIndex", link);
    prepare(fd);
    return fd;
  } catch (error) {
    libc.close(fd);
    throw error;
  }
}

/** Makes the kernel notice a dead peer within about 20 s, however long a live one stays silent. */
export function keepAlive(fd: number): void {
  setOption(fd, "keepAlive", 1);
  setOption(fd, "keepIdle", 10);
  setOption(fd, "keepInterval", 3);
  setOption(fd, "keepCount", 3);
}

/**
 * Some paths drop large packets and send no ICMP. Every IPv6 path carries 1280 bytes, and this
 * leaves room in them for the Ethernet header too. 536 is IPv4's counterpart (RFC 9293 §3.7.1).
 */
export function limitSegments(fd: number, address: string): void {
  setOption(fd, "segmentSize", isIpv6(address) ? 1200 : 536);
}

/** Starts a TCP connection without waiting for it. `isDirect` passes over gateways, for IPv4 only. */
export function startConnecting(
  remote: Endpoint,
  link: number,
  { source, isDirect }: { source?: string; isDirect?: boolean } = {},
): number {
  return open(remote.address, SOCK_STREAM, link, (fd: number): void => {
    setOption(fd, "noDelay", 1);
    limitSegments(fd, remote.address);
    keepAlive(fd);
    if (isDirect) setOption(fd, "dontRoute", 1);
    if (source) bind(fd, { address: source, port: 0 }, link);
    connect(fd, remote, link);
  });
}

export function isConnected(fd: number): boolean {
  return libc.getpeername(fd, Buffer.alloc(28), int32(28)) === 0;
}

export function takeError(fd: number): SystemError | undefined {
  const value = int32(0);
  libc.getsockopt(fd, SOCKET_OPTIONS.error[0], SOCKET_OPTIONS.error[1], value, int32(4));
  return value.readInt32LE() === 0 ? undefined : new SystemError(value.readInt32LE());
}

/** Debian's server uses Nagle's algorithm, so each ACK that we delay costs 40 ms. */
export function acknowledgeAtOnce(fd: number): void {
  setOption(fd, "quickAck", 1);
}

/** A UDP socket that hears `remote` alone. */
export function openDatagrams(remote: Endpoint, link: number): number {
  return open(remote.address, SOCK_DGRAM, link, (fd: number): void => connect(fd, remote, link));
}

/** A UDP socket that sends to `group` on one link. A member also hears the group. */
export function openMulticast(group: Endpoint, link: number, isMember: boolean): number {
  const six = isIpv6(group.address);
  return open(group.address, SOCK_DGRAM, link, (fd: number): void => {
    // struct ipv6_mreq or struct ip_mreqn.
    const request = Buffer.concat([
      addressBytes(group.address),
      Buffer.alloc(six ? 0 : 4),
      int32(link),
    ]);
    setOption(fd, six ? "multicastHops6" : "multicastHops4", 255);
    if (!six) setOption(fd, "multicastLink4", request);
    if (isMember) {
      // Bound to the group, it cannot take unicast packets from an Avahi daemon on this host.
      setOption(fd, "reuseAddress", 1);
      bind(fd, group, link);
      checked(setOption(fd, six ? "join6" : "join4", request));
    } else {
      bind(fd, { address: six ? "::" : "0.0.0.0", port: 0 }, link);
    }
  });
}

/** A UDP socket that may broadcast on one link, from our IPv4 address `source` there. */
export function openBroadcast(source: string, link: number): number {
  return open(source, SOCK_DGRAM, link, (fd: number): void => {
    checked(setOption(fd, "broadcast", 1));
    bind(fd, { address: source, port: 0 }, link);
  });
}

export function sendDatagram(fd: number, bytes: Buffer, to: Endpoint, link: number): void {
  const name = socketAddress(to, link);
  checked(libc.sendto(fd, bytes, bytes.length, 0, name, name.length));
}

export function sendToUnixSocket(path: string, bytes: Buffer): void {
  const AF_UNIX = 1;
  const name = Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(`${path}\0`)]);
  const fd = checked(libc.socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  try {
    checked(libc.sendto(fd, bytes, bytes.length, 0, name, name.length));
  } finally {
    libc.close(fd);
  }
}
