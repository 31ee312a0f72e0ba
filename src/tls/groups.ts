import { createECDH, createPublicKey, diffieHellman, generateKeyPairSync } from "node:crypto";
import { TlsError } from "./alert";

export interface KeyShare {
  publicKey: Buffer;
  /** Throws when the peer's key is not valid for the group. */
  agree(peer: Buffer): Buffer;
}

export interface Group {
  id: number;
  /** GnuTLS's name, without the GROUP- prefix. */
  name: string;
  generate(): KeyShare;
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

/** RFC 8446 §4.2.7. */
export const GROUPS: Group[] = [
  { id: 0x001d, name: "X25519", generate: x25519Share },
  { id: 0x0017, name: "SECP256R1", generate: (): KeyShare => nistShare("prime256v1") },
  { id: 0x0018, name: "SECP384R1", generate: (): KeyShare => nistShare("secp384r1") },
  { id: 0x0019, name: "SECP521R1", generate: (): KeyShare => nistShare("secp521r1") },
];

export function sharedSecret(ours: KeyShare, peer: Buffer): Buffer {
  try {
    return ours.agree(peer);
  } catch {
    throw new TlsError("illegal_parameter", "its key share is not valid");
  }
}
