/** Makes OpenPGP keys and messages that GnuPG 2.2 can read: version 4, and no AEAD. */
import { randomBytes } from "node:crypto";
import {
  createMessage,
  encrypt,
  enums,
  generateKey,
  type PartialConfig,
  type SessionKey,
  type SubkeyOptions,
} from "openpgp";
import type { PgpKeys } from "../../keys/pgp-key";
import type { KeyPair } from "./tls-keygen";

export interface PgpKeyWish {
  name: string;
  email?: string;
  comment?: string;
  /** Undefined for Curve25519. */
  rsaBits?: number;
  subkeyRsaBits?: number;
  /** 0 for never. */
  expirySeconds: number;
}

/** Keys that mandos-keygen has made are used as they are, whatever their kind and size. */
const LENIENT: PartialConfig = {
  rejectPublicKeyAlgorithms: new Set(),
  rejectCurves: new Set(),
  minRSABits: 1024,
  preferredCompressionAlgorithm: enums.compression.uncompressed,
};

export async function generatePgpKey(wish: PgpKeyWish): Promise<KeyPair> {
  const kind = (rsaBits: number | undefined): Pick<SubkeyOptions, "type" | "curve" | "rsaBits"> =>
    rsaBits ? { type: "rsa", rsaBits } : { type: "ecc", curve: "curve25519Legacy" };
  const { name, email, comment } = wish;
  const { publicKey, privateKey } = await generateKey({
    ...kind(wish.rsaBits),
    subkeys: [kind(wish.subkeyRsaBits)],
    userIDs: [{ name, email, comment }],
    keyExpirationTime: wish.expirySeconds,
    format: "armored",
  });
  return { publicText: publicKey, secretText: privateKey };
}

/** Signs a secret with our key and encrypts it to the same. */
export async function seal(secret: Buffer, { privateKey }: PgpKeys): Promise<Buffer> {
  const sealAt = async (date: Date): Promise<Buffer> => {
    const message = await createMessage({ binary: secret, date });
    const keys = { encryptionKeys: privateKey.toPublic(), signingKeys: privateKey };
    // Left to the key's preferences, it could be OCB or Twofish, too slow for a large secret.
    const sessionKey: SessionKey = { data: new Uint8Array(randomBytes(32)), algorithm: "aes256" };
    return Buffer.from(
      await encrypt({ message, ...keys, sessionKey, date, format: "binary", config: LENIENT }),
    );
  };
  try {
    return await sealAt(new Date());
  } catch {
    // The key has expired or the clock is wrong, and neither matters at boot.
    const signatures = [
      ...privateKey.users.flatMap(
        ({ selfCertifications }: Certified): Dated[] => selfCertifications,
      ),
      ...privateKey.subkeys.flatMap(({ bindingSignatures }: Bound): Dated[] => bindingSignatures),
    ];
    return sealAt(
      new Date(Math.max(...signatures.map(({ created }: Dated): number => Number(created)))),
    );
  }
}

type Dated = { created: Date | null };
type Certified = { selfCertifications: Dated[] };
type Bound = { bindingSignatures: Dated[] };
