import { createCipheriv, createDecipheriv } from "node:crypto";
import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import type { CIPHER_NAMES } from "./names";

export const TAG_LENGTH = 16;

interface Aead {
  seal(key: Buffer, nonce: Buffer, header: Buffer, plain: Buffer): Buffer;
  /** Throws when the tag is wrong. */
  open(key: Buffer, nonce: Buffer, header: Buffer, sealed: Buffer): Buffer;
}

export interface Suite {
  id: number;
  /** GnuTLS's name for the cipher, as in a priority string. */
  name: (typeof CIPHER_NAMES)[number];
  hash: "sha256" | "sha384";
  hashLength: number;
  keyLength: number;
  aead: Aead;
}

function gcm(algorithm: "aes-128-gcm" | "aes-256-gcm"): Aead {
  const options = { authTagLength: TAG_LENGTH };
  return {
    seal(key: Buffer, nonce: Buffer, header: Buffer, plain: Buffer): Buffer {
      const cipher = createCipheriv(algorithm, key, nonce, options);
      cipher.setAAD(header);
      return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
    },
    open(key: Buffer, nonce: Buffer, header: Buffer, sealed: Buffer): Buffer {
      const cipher = createDecipheriv(algorithm, key, nonce, options);
      cipher.setAAD(header);
      cipher.setAuthTag(sealed.subarray(-TAG_LENGTH));
      const plain = cipher.update(sealed.subarray(0, -TAG_LENGTH));
      cipher.final();
      return plain;
    },
  };
}

const chacha: Aead = {
  seal: (key: Buffer, nonce: Buffer, header: Buffer, plain: Buffer): Buffer =>
    Buffer.from(chacha20poly1305(key, nonce, header).encrypt(plain)),
  open: (key: Buffer, nonce: Buffer, header: Buffer, sealed: Buffer): Buffer =>
    Buffer.from(chacha20poly1305(key, nonce, header).decrypt(sealed)),
};

const SHA256 = { hash: "sha256", hashLength: 32 } as const;
const SHA384 = { hash: "sha384", hashLength: 48 } as const;

export const CHACHA20: Suite = {
  id: 0x1303,
  name: "CHACHA20-POLY1305",
  ...SHA256,
  keyLength: 32,
  aead: chacha,
};

/** RFC 8446 §B.4. */
export const SUITES: Suite[] = [
  { id: 0x1302, name: "AES-256-GCM", ...SHA384, keyLength: 32, aead: gcm("aes-256-gcm") },
  CHACHA20,
  { id: 0x1301, name: "AES-128-GCM", ...SHA256, keyLength: 16, aead: gcm("aes-128-gcm") },
];
