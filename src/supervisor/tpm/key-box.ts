/** The file in an image that holds the private keys. docs/protocol.md defines the format. */
import { createCipheriv, createDecipheriv, createHmac, randomBytes } from "node:crypto";
import { Fault } from "../../base/errors";
import type { KeyFiles, PrivateKeys } from "../../keys/files";
import type { Sealed } from "./seal";
import { DIGEST_LENGTH, u32 } from "./wire";

const VERSION = 1;
const CIPHER = "aes-256-gcm";
const [IV_LENGTH, TAG_LENGTH] = [12, 16];
const MAX_PCR = 23;

export interface KeyBox {
  /** It holds the key of `keys`. */
  sealed: Sealed;
  keys: Buffer;
  proof: Buffer;
}

const damaged = (): Fault => new Fault("their file is damaged");

export const newBoxKey = (): Buffer => randomBytes(32);

const withLength = (bytes: Buffer): Buffer => Buffer.concat([u32(bytes.length), bytes]);

const plaintextOf = ({ seckey, tlsPrivkey }: KeyFiles): Buffer =>
  Buffer.concat([withLength(seckey.bytes), tlsPrivkey.bytes]);

/** It shows whoever has the keys that the box is whole and holds them, even while it cannot be opened. */
export function proofOf({ sealed, keys }: Omit<KeyBox, "proof">, files: KeyFiles): Buffer {
  const { parent, publicArea, privateArea, pcrs } = sealed;
  const values = [...pcrs].flatMap(([number, value]: [number, Buffer]): Buffer[] => [
    u32(number),
    value,
  ]);
  const parts = [parent, publicArea, privateArea, keys, ...values];
  return createHmac("sha256", plaintextOf(files))
    .update(Buffer.concat(parts.map(withLength)))
    .digest();
}

export function packKeys(files: KeyFiles, key: Buffer, sealed: Sealed): KeyBox {
  const iv = randomBytes(IV_LENGTH);
  const cipher = createCipheriv(CIPHER, key, iv);
  const keys = Buffer.concat([
    iv,
    cipher.update(plaintextOf(files)),
    cipher.final(),
    cipher.getAuthTag(),
  ]);
  return { sealed, keys, proof: proofOf({ sealed, keys }, files) };
}

export function unpackKeys({ keys }: KeyBox, key: Buffer): PrivateKeys {
  try {
    const cipher = createDecipheriv(CIPHER, key, keys.subarray(0, IV_LENGTH));
    cipher.setAuthTag(keys.subarray(-TAG_LENGTH));
    const plain = Buffer.concat([
      cipher.update(keys.subarray(IV_LENGTH, -TAG_LENGTH)),
      cipher.final(),
    ]);
    const end = 4 + plain.readUInt32BE();
    return { seckey: plain.subarray(4, end), tlsPrivkey: plain.subarray(end) };
  } catch {
    throw damaged();
  }
}

export function formatKeyBox({ sealed, keys, proof }: KeyBox): Buffer {
  const pcrs = [...sealed.pcrs].map(([number, value]: [number, Buffer]): [number, string] => [
    number,
    value.toString("hex"),
  ]);
  const fields = {
    version: VERSION,
    parent: sealed.parent.toString("hex"),
    pcrs: Object.fromEntries(pcrs),
    public: sealed.publicArea.toString("hex"),
    private: sealed.privateArea.toString("hex"),
    keys: keys.toString("hex"),
    proof: proof.toString("hex"),
  };
  return Buffer.from(`${JSON.stringify(fields, undefined, 2)}\n`);
}

function bytesOf(text: unknown, most: number = 2 ** 22): Buffer {
  const bytes = Buffer.from(typeof text === "string" ? text : "", "hex");
  if (bytes.length === 0 || bytes.length > most || bytes.toString("hex") !== text) throw damaged();
  return bytes;
}

export function parseKeyBox(file: Buffer): KeyBox {
  let fields: Record<string, unknown>;
  try {
    fields = { ...JSON.parse(file.toString()) };
  } catch {
    throw damaged();
  }
  const { version, pcrs } = fields;
  if (typeof version === "number" && version > VERSION)
    throw new Fault("their file has a newer format", "upgrade mandos-unlock");
  if (version !== VERSION || typeof pcrs !== "object" || pcrs === null) throw damaged();
  const values = Object.entries(pcrs).map(([name, value]: [string, unknown]): [number, Buffer] => {
    if (!/^(0|[1-9]\d?)$/.test(name) || Number(name) > MAX_PCR) throw damaged();
    return [Number(name), bytesOf(value, DIGEST_LENGTH)];
  });
  const sealed = {
    parent: bytesOf(fields.parent),
    pcrs: new Map(values),
    publicArea: bytesOf(fields.public, 1024),
    privateArea: bytesOf(fields.private, 1024),
  };
  return { sealed, keys: bytesOf(fields.keys), proof: bytesOf(fields.proof) };
}
