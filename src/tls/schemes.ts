export type KeyKind = "Ed25519" | "Ed448" | "P-256" | "P-384" | "P-521" | "RSA" | "RSA-PSS";
export type SchemeHash = "sha256" | "sha384" | "sha512";

export interface Scheme {
  id: number;
  /** GnuTLS's name, without the SIGN- prefix. */
  name: string;
  kind: KeyKind;
  /** Null for EdDSA, which hashes by itself. */
  hash: SchemeHash | null;
}

/** A raw public key (RFC 7250) and the means to prove that we hold it. */
export interface Identity {
  spki: Buffer;
  schemes: Scheme[];
  sign(scheme: Scheme, content: Buffer): Buffer;
}

/** RFC 8446 §4.2.3, less those that it forbids in a handshake. */
export const SCHEMES: Scheme[] = [
  { id: 0x0807, name: "EDDSA-ED25519", kind: "Ed25519", hash: null },
  { id: 0x0808, name: "EDDSA-ED448", kind: "Ed448", hash: null },
  { id: 0x0403, name: "ECDSA-SECP256R1-SHA256", kind: "P-256", hash: "sha256" },
  { id: 0x0503, name: "ECDSA-SECP384R1-SHA384", kind: "P-384", hash: "sha384" },
  { id: 0x0603, name: "ECDSA-SECP521R1-SHA512", kind: "P-521", hash: "sha512" },
  { id: 0x0804, name: "RSA-PSS-RSAE-SHA256", kind: "RSA", hash: "sha256" },
  { id: 0x0805, name: "RSA-PSS-RSAE-SHA384", kind: "RSA", hash: "sha384" },
  { id: 0x0806, name: "RSA-PSS-RSAE-SHA512", kind: "RSA", hash: "sha512" },
  { id: 0x0809, name: "RSA-PSS-SHA256", kind: "RSA-PSS", hash: "sha256" },
  { id: 0x080a, name: "RSA-PSS-SHA384", kind: "RSA-PSS", hash: "sha384" },
  { id: 0x080b, name: "RSA-PSS-SHA512", kind: "RSA-PSS", hash: "sha512" },
];

/** What the TLS server's CertificateVerify signs (§4.4.3). */
export function signedContent(transcriptHash: Buffer): Buffer {
  const context = Buffer.from(`${" ".repeat(64)}TLS 1.3, server CertificateVerify\0`);
  return Buffer.concat([context, transcriptHash]);
}
