/** A salted session for one command, so that no key crosses the bus in the clear. Part 1, §19, §21. */
import {
  createCipheriv,
  createDecipheriv,
  createHmac,
  randomBytes,
  timingSafeEqual,
} from "node:crypto";
import { COMMANDS, call, flush } from "./commands";
import type { Tpm } from "./device";
import { garbled } from "./errors";
import type { Parent } from "./parent";
import {
  AES_128_CFB,
  Algorithm,
  DIGEST_LENGTH,
  parse,
  type Reader,
  sha256,
  sized,
  u16,
  u32,
} from "./wire";

const UNBOUND = 0x40000007;
const TYPES = { hmac: 0, policy: 1 } as const;
/** TPMA_SESSION. They speak of what the TPM does. Without continueSession, success ends it. */
const [DECRYPT, ENCRYPT] = [0x20, 0x40];
const CIPHER = "aes-128-cfb";

export interface Session {
  handle: number;
  key: Buffer;
  /** The TPM's latest. */
  nonce: Buffer;
}

/** An object whose password is empty. */
export interface Entity {
  handle: number;
  name: Buffer;
}

const hmac = (key: Buffer, ...parts: Buffer[]): Buffer =>
  createHmac("sha256", key).update(Buffer.concat(parts)).digest();

/** KDFa (§11.4.10.2), for the 256 bits that one round gives. */
const derive = (key: Buffer, label: string, newer: Buffer, older: Buffer): Buffer =>
  hmac(key, u32(1), Buffer.from(`${label}\0`), newer, older, u32(256));

/** §21.3. */
function keyAndIv(key: Buffer, newer: Buffer, older: Buffer): [Buffer, Buffer] {
  const bytes = derive(key, "CFB", newer, older);
  return [bytes.subarray(0, 16), bytes.subarray(16)];
}

/** `work` must end with `sendSecret` or `receiveSecret`. */
export async function withSession<T>(
  tpm: Tpm,
  parent: Parent,
  type: keyof typeof TYPES,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const ours = randomBytes(DIGEST_LENGTH);
  const { salt, encrypted } = parent.newSalt();
  const { handle, parameters } = await call(tpm, "StartAuthSession", {
    handles: [parent.handle, UNBOUND],
    parameters: [
      sized(ours),
      sized(encrypted),
      Buffer.of(TYPES[type]),
      AES_128_CFB,
      u16(Algorithm.sha256),
    ],
  });
  try {
    const nonce = parse(parameters, (reader: Reader): Buffer => reader.vector(2));
    return await work({ handle, key: derive(salt, "ATH", nonce, ours), nonce });
  } catch (error) {
    await flush(tpm, handle);
    throw error;
  }
}

/** §19.6.5. Returns the response's parameters and nonce, once its HMAC has vouched for them. */
async function authorised(
  tpm: Tpm,
  { handle, key, nonce }: Session,
  [name, entity, attributes]: ["Create" | "Unseal", Entity, number],
  ours: Buffer,
  parameters: Buffer[],
): Promise<[parameters: Buffer, nonce: Buffer]> {
  const code = u32(COMMANDS[name]);
  const flags = Buffer.of(attributes);
  const proof = hmac(key, sha256(code, entity.name, ...parameters), ours, nonce, flags);
  const response = await call(tpm, name, {
    handles: [entity.handle],
    authorisation: Buffer.concat([u32(handle), sized(ours), flags, sized(proof)]),
    parameters,
  });
  const [theirs, theirFlags, theirProof] = parse(
    response.authorisation,
    (reader: Reader): [Buffer, Buffer, Buffer] => [
      reader.vector(2),
      reader.bytes(1),
      reader.vector(2, DIGEST_LENGTH, DIGEST_LENGTH),
    ],
  );
  const expected = hmac(key, sha256(u32(0), code, response.parameters), theirs, ours, theirFlags);
  if (!timingSafeEqual(theirProof, expected)) throw garbled();
  return [response.parameters, theirs];
}

/** Create, whose first parameter is `secret`. Returns the response's parameters. */
export async function sendSecret(
  tpm: Tpm,
  session: Session,
  parent: Entity,
  secret: Buffer,
  others: Buffer[],
): Promise<Buffer> {
  const ours = randomBytes(DIGEST_LENGTH);
  const cipher = createCipheriv(CIPHER, ...keyAndIv(session.key, ours, session.nonce));
  const parameters = [sized(cipher.update(secret), cipher.final()), ...others];
  return (await authorised(tpm, session, ["Create", parent, DECRYPT], ours, parameters))[0];
}

/** Unseal. */
export async function receiveSecret(tpm: Tpm, session: Session, object: Entity): Promise<Buffer> {
  const ours = randomBytes(DIGEST_LENGTH);
  const [parameters, theirs] = await authorised(
    tpm,
    session,
    ["Unseal", object, ENCRYPT],
    ours,
    [],
  );
  const cipher = createDecipheriv(CIPHER, ...keyAndIv(session.key, theirs, ours));
  const data = parse(parameters, (reader: Reader): Buffer => reader.vector(2));
  return Buffer.concat([cipher.update(data), cipher.final()]);
}
