/** libc's reading and spelling of IP addresses. The runtime's URL parser gets corner cases wrong. */
import { libc } from "./libc";

export const AF_INET = 2;
export const AF_INET6 = 10;

/** 4 or 16 bytes, or undefined when the text is not an address. */
export function packAddress(text: string): Buffer | undefined {
  const bytes = Buffer.alloc(text.includes(":") ? 16 : 4);
  const family = bytes.length === 4 ? AF_INET : AF_INET6;
  const isValid =
    !text.includes("\0") && libc.inet_pton(family, Buffer.from(`${text}\0`), bytes) === 1;
  return isValid ? bytes : undefined;
}

export function unpackAddress(bytes: Buffer): string {
  if (bytes.length !== 4 && bytes.length !== 16) throw new Error("an address has the wrong length");
  const text = Buffer.alloc(46);
  libc.inet_ntop(bytes.length === 4 ? AF_INET : AF_INET6, bytes, text, text.length);
  return text.toString("latin1", 0, text.indexOf(0));
}
