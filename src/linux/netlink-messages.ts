/** The framing of rtnetlink(7): requests, replies and their attributes. */
import { checked, int32, libc, SystemError } from "./libc";
import { SOCK_CLOEXEC, SOCK_NONBLOCK } from "./sockets";

const AF_NETLINK = 16;
const SOCK_RAW = 3;
export const Flag = {
  request: 0x1,
  acknowledge: 0x4,
  create: 0x400,
  append: 0x800,
} as const;
const [DUMP, DUMP_INTERRUPTED] = [0x300, 0x10];
const MAX_DUMPS = 8;
const Reply = { error: 2, done: 3 } as const;
const HEADER_LENGTH = 16;
/** The two highest bits of an attribute's type are flags. */
const TYPE_BITS = 0x3fff;

const aligned = (length: number): number => (length + 3) & ~3;

export function attribute(type: number, value: Buffer): Buffer {
  const bytes = Buffer.alloc(aligned(4 + value.length));
  bytes.writeUInt16LE(4 + value.length, 0);
  bytes.writeUInt16LE(type, 2);
  value.copy(bytes, 4);
  return bytes;
}

export function attributes(bytes: Buffer): Map<number, Buffer> {
  const found = new Map<number, Buffer>();
  for (let at = 0; at + 4 <= bytes.length; ) {
    const length = Math.max(bytes.readUInt16LE(at), 4);
    found.set(bytes.readUInt16LE(at + 2) & TYPE_BITS, bytes.subarray(at + 4, at + length));
    at += aligned(length);
  }
  return found;
}

export interface Replies {
  bodies: Buffer[];
  /** The table changed while the kernel listed it, so entries may be missing. */
  wasInterrupted: boolean;
}

/** Sends one request and collects the replies. */
export function request(type: number, flags: number, ...parts: Buffer[]): Replies {
  const message = Buffer.concat([Buffer.alloc(HEADER_LENGTH), ...parts]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE(flags | Flag.request, 6);
  const fd = checked(libc.socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, 0));
  try {
    checked(libc.sendto(fd, message, message.length, 0, null, 0));
    const replies: Replies = { bodies: [], wasInterrupted: false };
    for (;;) {
      const batch = Buffer.allocUnsafe(32768);
      const size = checked(libc.recv(fd, batch, batch.length, 0));
      for (let at = 0; at < size; at += aligned(batch.readUInt32LE(at))) {
        const kind = batch.readUInt16LE(at + 4);
        const body = batch.subarray(at + HEADER_LENGTH, at + batch.readUInt32LE(at));
        const isLast = kind === Reply.error || kind === Reply.done;
        if (batch.readUInt16LE(at + 6) & DUMP_INTERRUPTED) replies.wasInterrupted = true;
        if (isLast && body.readInt32LE() < 0) throw new SystemError(-body.readInt32LE());
        if (isLast) return replies;
        replies.bodies.push(body);
      }
    }
  } finally {
    libc.close(fd);
  }
}

/**
 * Lists a table, and starts again if it changes meanwhile. Of one that never stands still, it
 * returns all that any try has seen, oldest first, so an entry may be there more than once.
 */
export function dump(type: number, head: Buffer): Buffer[] {
  const tries: Buffer[][] = [];
  while (tries.length < MAX_DUMPS) {
    const { bodies, wasInterrupted } = request(type, DUMP, head);
    if (!wasInterrupted) return bodies;
    tries.push(bodies);
  }
  return tries.flat();
}

/** A socket that becomes readable whenever a link or an address changes. */
export function openChangeFeed(): number {
  const [LINKS, IPV4_ADDRESSES, IPV6_ADDRESSES] = [0x1, 0x10, 0x100];
  const fd = checked(libc.socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  const groups = int32(LINKS | IPV4_ADDRESSES | IPV6_ADDRESSES);
  const name = Buffer.concat([int32(AF_NETLINK), int32(0), groups]);
  checked(libc.bind(fd, name, name.length));
  return fd;
}
