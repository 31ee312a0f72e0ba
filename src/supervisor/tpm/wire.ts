/** The TPM's encodings: big-endian numbers, and byte strings behind a 16-bit length. */
import { createHash } from "node:crypto";
import { Reader, uint, vector } from "../../tls/wire";
import { garbled } from "./errors";

export type { Reader };

/** TPM_ALG_ID. */
export const Algorithm = {
  rsa: 0x01,
  aes: 0x06,
  keyedHash: 0x08,
  sha256: 0x0b,
  none: 0x10,
  ecc: 0x23,
  cfb: 0x43,
} as const;

export const DIGEST_LENGTH = 32;

export const u16 = (...values: number[]): Buffer =>
  Buffer.concat(values.map((value: number): Buffer => uint(2, value)));

export function u32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** A TPM2B. */
export const sized = (...parts: Buffer[]): Buffer => vector(2, ...parts);

export const readU32 = (reader: Reader): number => reader.bytes(4).readUInt32BE();

/** `read` must use all of `bytes`. */
export function parse<T>(bytes: Buffer, read: (reader: Reader) => T): T {
  try {
    return Reader.all(bytes, read);
  } catch {
    throw garbled();
  }
}

export const sha256 = (...parts: Buffer[]): Buffer =>
  createHash("sha256").update(Buffer.concat(parts)).digest();

/** TPMT_SYM_DEF. */
export const AES_128_CFB: Buffer = u16(Algorithm.aes, 128, Algorithm.cfb);

/** Of an object whose name algorithm is SHA-256. Part 1, §16. */
export const nameOf = (publicArea: Buffer): Buffer =>
  Buffer.concat([u16(Algorithm.sha256), sha256(publicArea)]);
