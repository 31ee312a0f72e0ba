/** ML-KEM-768 (FIPS 203), from the runtime's BoringSSL. */

const NAME = "ML-KEM-768";
export const ENCAPSULATION_KEY_LENGTH = 1184;
export const CIPHERTEXT_LENGTH = 1088;

/** "Modern Algorithms in the Web Cryptography API", which the type definitions lack. */
interface Kem {
  generateKey(name: string, isExtractable: boolean, uses: string[]): Promise<CryptoKeyPair>;
  exportKey(format: string, key: CryptoKey): Promise<ArrayBuffer>;
  importKey(
    format: string,
    bytes: Buffer,
    name: string,
    isExtractable: boolean,
    uses: string[],
  ): Promise<CryptoKey>;
  encapsulateBits(
    name: string,
    key: CryptoKey,
  ): Promise<{ ciphertext: ArrayBuffer; sharedKey: ArrayBuffer }>;
  decapsulateBits(name: string, key: CryptoKey, ciphertext: Buffer): Promise<ArrayBuffer>;
}

const kem = (): Kem => crypto.subtle as unknown as Kem;

/**
 * Only WebCrypto offers ML-KEM, with promises. Bun has done the work by the time that it returns
 * one, so the handshake can stay free of waiting.
 */
function resultOf<T>(work: Promise<T>): T {
  const status = Bun.peek.status(work);
  if (status === "fulfilled") return Bun.peek(work) as T;
  work.catch((): void => {});
  throw status === "rejected" ? Bun.peek(work) : new Error(`this runtime defers ${NAME}`);
}

export interface KemKey {
  encapsulationKey: Buffer;
  decapsulate(ciphertext: Buffer): Buffer;
}

export function newKemKey(): KemKey {
  const pair = resultOf(kem().generateKey(NAME, false, ["encapsulateBits", "decapsulateBits"]));
  return {
    encapsulationKey: Buffer.from(resultOf(kem().exportKey("raw-public", pair.publicKey))),
    decapsulate: (ciphertext: Buffer): Buffer =>
      Buffer.from(resultOf(kem().decapsulateBits(NAME, pair.privateKey, ciphertext))),
  };
}

/** Throws on a key that fails the check of FIPS 203 §7.2. */
export function encapsulate(encapsulationKey: Buffer): { ciphertext: Buffer; secret: Buffer } {
  const key = resultOf(
    kem().importKey("raw-public", encapsulationKey, NAME, false, ["encapsulateBits"]),
  );
  const { ciphertext, sharedKey } = resultOf(kem().encapsulateBits(NAME, key));
  return { ciphertext: Buffer.from(ciphertext), secret: Buffer.from(sharedKey) };
}
