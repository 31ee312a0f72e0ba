/** The storage key under which we seal, and to which a session's salt is encrypted. */
import { constants, createECDH, createPublicKey, publicEncrypt, randomBytes } from "node:crypto";
import { Fault } from "../../base/errors";
import { call, EMPTY_PASSWORD, flush } from "./commands";
import type { Tpm } from "./device";
import { garbled, Refusal } from "./errors";
import {
  AES_128_CFB,
  Algorithm,
  DIGEST_LENGTH,
  nameOf,
  parse,
  type Reader,
  readU32,
  sha256,
  sized,
  u16,
  u32,
} from "./wire";

const OWNER = 0x40000001;
/** Where the TCG's provisioning guidance puts a storage key for all to use. */
const SHARED_KEY = 0x81000001;
const NIST_P256 = 3;
/** fixedTPM, fixedParent, sensitiveDataOrigin, userWithAuth, noDA, restricted and decrypt. */
const STORAGE_KEY = 0x30472;
const SALT_LABEL: Buffer = Buffer.from("SECRET\0");

/** One TPM always derives the same key from this, until it is cleared. */
const TEMPLATE: Buffer = Buffer.concat([
  ...[u16(Algorithm.ecc, Algorithm.sha256), u32(STORAGE_KEY), sized(), AES_128_CFB],
  ...[u16(Algorithm.none, NIST_P256, Algorithm.none), sized(), sized()],
]);

export interface Salt {
  salt: Buffer;
  encrypted: Buffer;
}

export interface Parent {
  handle: number;
  /** From its public area, not as the TPM states it, so that it vouches for the key. */
  name: Buffer;
  newSalt(): Salt;
}

const coordinate = (bytes: Buffer): Buffer =>
  Buffer.concat([Buffer.alloc(DIGEST_LENGTH), bytes]).subarray(-DIGEST_LENGTH);

/** Part 1, §C.6.1, with the KDFe of §11.4.10.3. */
function eccSalt(x: Buffer, y: Buffer): Salt {
  const ours = createECDH("prime256v1");
  const point = ours.generateKeys();
  const [ourX, ourY] = [point.subarray(1, 1 + DIGEST_LENGTH), point.subarray(1 + DIGEST_LENGTH)];
  const shared = ours.computeSecret(Buffer.concat([Buffer.of(4), coordinate(x), coordinate(y)]));
  return {
    salt: sha256(u32(1), shared, SALT_LABEL, ourX, x),
    encrypted: Buffer.concat([sized(ourX), sized(ourY)]),
  };
}

/** Part 1, §B.10.2. */
function rsaSalt(modulus: Buffer, exponent: number): Salt {
  const e = u32(exponent || 65537)
    .toString("hex")
    .replace(/^(00)+/, "");
  const jwk = {
    kty: "RSA",
    n: modulus.toString("base64url"),
    e: Buffer.from(e, "hex").toString("base64url"),
  };
  const key = createPublicKey({ key: jwk, format: "jwk" });
  const salt = randomBytes(DIGEST_LENGTH);
  const padding = constants.RSA_PKCS1_OAEP_PADDING;
  return {
    salt,
    encrypted: publicEncrypt({ key, padding, oaepHash: "sha256", oaepLabel: SALT_LABEL }, salt),
  };
}

/** Takes a TPMT_PUBLIC. Undefined for a key of another kind, or one that a lockout would bar. */
export function parentOf(handle: number, publicArea: Buffer): Parent | undefined {
  const newSalt = parse(publicArea, (reader: Reader): Parent["newSalt"] | undefined => {
    const [type, hash, attributes] = [reader.uint(2), reader.uint(2), readU32(reader)];
    const unfit = (): undefined => void reader.rest();
    if (hash !== Algorithm.sha256 || (attributes & STORAGE_KEY) !== STORAGE_KEY) return unfit();
    reader.vector(2);
    // The cipher, and a storage key's null scheme.
    reader.bytes(AES_128_CFB.length + 2);
    if (type === Algorithm.rsa) {
      const [, exponent, modulus] = [reader.uint(2), readU32(reader), reader.vector(2)];
      return (): Salt => rsaSalt(modulus, exponent);
    }
    if (type !== Algorithm.ecc || reader.uint(2) !== NIST_P256) return unfit();
    const [, x, y] = [reader.uint(2), reader.vector(2), reader.vector(2)];
    return (): Salt => eccSalt(x, y);
  });
  return newSalt && { handle, name: nameOf(publicArea), newSalt };
}

const leadingArea = (parameters: Buffer): Buffer =>
  parse(parameters, (reader: Reader): Buffer => [reader.vector(2), reader.rest()][0] as Buffer);

async function primaryKey(tpm: Tpm): Promise<Parent> {
  const { handle, parameters } = await call(tpm, "CreatePrimary", {
    handles: [OWNER],
    authorisation: EMPTY_PASSWORD,
    parameters: [sized(sized(), sized()), sized(TEMPLATE), sized(), u32(0)],
  });
  const parent = parentOf(handle, leadingArea(parameters));
  if (!parent) throw garbled();
  return parent;
}

async function sharedKey(tpm: Tpm): Promise<Parent | undefined> {
  try {
    const { parameters } = await call(tpm, "ReadPublic", { handles: [SHARED_KEY], parameters: [] });
    return parentOf(SHARED_KEY, leadingArea(parameters));
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
}

/** With `name`, only that key will do: one that someone slips in would learn the salt. */
export async function withParent<T>(
  tpm: Tpm,
  name: Buffer | undefined,
  work: (parent: Parent) => Promise<T>,
): Promise<T> {
  const isWanted = (parent: Parent): boolean => !name || parent.name.equals(name);
  const primary = await primaryKey(tpm).catch((error: unknown): Refusal => {
    if (error instanceof Refusal) return error;
    throw error;
  });
  if (!(primary instanceof Refusal)) {
    try {
      if (isWanted(primary)) return await work(primary);
    } finally {
      await flush(tpm, primary.handle);
    }
  }
  const shared = await sharedKey(tpm);
  if (shared && isWanted(shared)) return work(shared);
  if (primary instanceof Refusal && !shared) throw primary;
  const otherwise = primary instanceof Refusal ? " or given an owner password" : "";
  throw new Fault(`this is another TPM, or it has been cleared${otherwise}`);
}
