/** GnuTLS's names for what we speak, best first. Reading settings takes no cryptography. */

export const CIPHER_NAMES = ["AES-256-GCM", "CHACHA20-POLY1305", "AES-128-GCM"] as const;

export const GROUP_NAMES = [
  "X25519MLKEM768",
  "X25519",
  "SECP256R1",
  "SECP384R1",
  "SECP521R1",
] as const;
