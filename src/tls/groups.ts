/** The key exchanges. */
import { createECDH, createPublicKey, diffieHellman, generateKeyPairSync } from "node:crypto";
import { TlsError } from "./alert";
import { CIPHERTEXT_LENGTH, ENCAPSULATION_KEY_LENGTH, encapsulate, newKemKey } from "./ml-kem";
import type { GROUP_NAMES } from "./names";

/** The TLS client's side. */
export interface KeyShare {
  publicKey: Buffer;
  /** Throws when the peer's key is not valid for the group. */
  agree(peer: Buffer): Buffer;
}

/** The TLS server's side. */
export interface Response {
  publicKey: Buffer;
  secret: Buffer;
}

export interface Group {
  id: number;
  name: (typeof GROUP_NAMES)[number];
  /** Few peers know such a group. */
  isHybrid: boolean;
  generate(): KeyShare;
  /** Throws when the peer's key is not valid for the group. */
  respond(peer: Buffer): Response;
}

function nistShare(curve: string): KeyShare {
  const ecdh = createECDH(curve);
  const publicKey = ecdh.generateKeys();
  return {
    publicKey,
    agree(peer: Buffer): Buffer {
      // §4.2.8.2 allows the uncompressed form alone. The runtime checks that it is on the curve.
      if (peer.length !== publicKey.length || peer[0] !== 4) throw new Error("wrong point format");
      return ecdh.computeSecret(peer);
    },
  };
}

function x25519Share(): KeyShare {
  const pair = generateKeyPairSync("x25519");
  return {
    publicKey: pair.publicKey.export({ type: "spki", format: "der" }).subarray(-32),
    agree(peer: Buffer): Buffer {
      if (peer.length !== 32) throw new Error("wrong length");
      const key = { kty: "OKP", crv: "X25519", x: peer.toString("base64url") };
      // The runtime refuses an all-zero result, as §7.4.2 asks.
      const publicKey = createPublicKey({ key, format: "jwk" });
      return diffieHellman({ privateKey: pair.privateKey, publicKey });
    },
  };
}

function diffieHellmanGroup(id: number, name: Group["name"], generate: () => KeyShare): Group {
  const respond = (peer: Buffer): Response => {
    const { publicKey, agree } = generate();
    return { publicKey, secret: agree(peer) };
  };
  return { id, name, isHybrid: false, generate, respond };
}

export const X25519: Group = diffieHellmanGroup(0x001d, "X25519", x25519Share);

/** draft-ietf-tls-ecdhe-mlkem: ML-KEM comes first in both shares, and in the secret. */
const X25519_MLKEM768: Group = {
  id: 0x11ec,
  name: "X25519MLKEM768",
  isHybrid: true,
  generate(): KeyShare {
    const [quantum, classical] = [newKemKey(), x25519Share()];
    return {
      publicKey: Buffer.concat([quantum.encapsulationKey, classical.publicKey]),
      agree(peer: Buffer): Buffer {
        // This also checks the length.
        const second = classical.agree(peer.subarray(CIPHERTEXT_LENGTH));
        return Buffer.concat([quantum.decapsulate(peer.subarray(0, CIPHERTEXT_LENGTH)), second]);
      },
    };
  },
  respond(peer: Buffer): Response {
    const classical = X25519.respond(peer.subarray(ENCAPSULATION_KEY_LENGTH));
    const { ciphertext, secret } = encapsulate(peer.subarray(0, ENCAPSULATION_KEY_LENGTH));
    return {
      publicKey: Buffer.concat([ciphertext, classical.publicKey]),
      secret: Buffer.concat([secret, classical.secret]),
    };
  },
};

/** RFC 8446 §4.2.7, best first. */
export const GROUPS: Group[] = [
  X25519_MLKEM768,
  X25519,
  diffieHellmanGroup(0x0017, "SECP256R1", (): KeyShare => nistShare("prime256v1")),
  diffieHellmanGroup(0x0018, "SECP384R1", (): KeyShare => nistShare("secp384r1")),
  diffieHellmanGroup(0x0019, "SECP521R1", (): KeyShare => nistShare("secp521r1")),
];

/** `use` is a share's `agree` or a group's `respond`. */
export function withPeerKey<T>(use: (peer: Buffer) => T, peer: Buffer): T {
  try {
    return use(peer);
  } catch {
    throw new TlsError("illegal_parameter", "its key share is not valid");
  }
}
