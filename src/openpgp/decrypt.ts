/**
 * Blob in, secret out. We take each layer apart ourselves, and the OpenPGP library gets single
 * packets of a known cost. Nothing here looks at the clock, which is often wrong at boot.
 */
import { enums } from "openpgp";
import { mebibytes } from "../base/text";
import { armouredBlocks, dearmour } from "../keys/armour";
import type { PgpKeys } from "../keys/pgp-key";
import { Budget, makeRoom } from "./budget";
import { cipherOf } from "./ciphers";
import { readContents } from "./contents";
import { EncryptedData } from "./encrypted";
import { type Packet, splitPackets } from "./framing";
import { toUnix } from "./line-ends";
import { DAMAGED, lacking, NOT_OURS, Undecryptable } from "./refusal";
import { SessionKeys } from "./session-keys";
import { isSigned } from "./signatures";

export { Undecryptable };

const MAX_ARMOUR_LENGTH = 2 ** 20;
const ARMOUR_PRICE = 150;
const ENCRYPTED: number[] = [
  enums.packet.symEncryptedIntegrityProtectedData,
  enums.packet.aeadEncryptedData,
  enums.packet.symmetricallyEncryptedData,
];
/** Beside the encrypted packet. Only the first kind is ever read. */
const AROUND: number[] = [
  enums.packet.publicKeyEncryptedSessionKey,
  enums.packet.symEncryptedSessionKey,
  enums.packet.signature,
  enums.packet.onePassSignature,
];

function outerPackets(blob: Buffer, budget: Budget): Packet[] {
  try {
    // Every packet starts with its high bit set. A server's `secfile` may be armoured.
    if (blob.readUInt8(0) & 0x80) return splitPackets(blob);
    const text = blob.subarray(0, MAX_ARMOUR_LENGTH);
    budget.pay(text.length * ARMOUR_PRICE, "its armour");
    const [armour] = armouredBlocks(text);
    return splitPackets(armour ? dearmour(armour) : blob);
  } catch {
    if (blob.length > MAX_ARMOUR_LENGTH && blob.subarray(0, 256).includes("-----BEGIN PGP"))
      throw new Undecryptable(`it is armoured and larger than ${mebibytes(MAX_ARMOUR_LENGTH)}`);
    throw new Undecryptable("it is not an OpenPGP message");
  }
}

/** Why this secret counts only with our own signature, if it does. */
type Requirement = (secret: Buffer) => string | undefined;

export class Decrypter {
  readonly #keys: PgpKeys;
  readonly #requirement: Requirement;
  readonly #sessionKeys: SessionKeys;

  constructor(keys: PgpKeys, requireSignature: boolean, mustBeSigned?: Requirement) {
    this.#keys = keys;
    this.#requirement = (data: Buffer): string | undefined =>
      requireSignature ? "--require-signature is set" : mustBeSigned?.(data);
    this.#sessionKeys = new SessionKeys(keys.secretPackets);
  }

  /** Rejects with `Undecryptable` and nothing else. */
  async open(blob: Buffer, budget: Budget = new Budget()): Promise<Buffer> {
    try {
      makeRoom(blob.length);
      const plaintext = await this.#decrypt(blob, budget);
      makeRoom(plaintext.length);
      const { data, isText, signatures } = readContents(plaintext, budget);
      const hasSignature = await isSigned(data, signatures, this.#keys.signers, budget);
      // Text is stored with CRLF, and GnuPG gives it back with the line ends of Unix.
      const secret = isText ? toUnix(data) : data;
      const reason = hasSignature ? undefined : this.#requirement(secret);
      if (reason) throw new Undecryptable(`it is not signed, and ${reason}`);
      return secret;
    } catch (error) {
      throw error instanceof Undecryptable ? error : new Undecryptable(DAMAGED);
    } finally {
      // For the next blob, once the caller has let go of this one.
      setImmediate(makeRoom, blob.length);
    }
  }

  async #decrypt(blob: Buffer, budget: Budget): Promise<Buffer> {
    const packets = outerPackets(blob, budget);
    const tries = this.#sessionKeys.tries(packets);
    if (tries.length === 0) throw new Undecryptable(NOT_OURS);
    const [packet, ...others] = packets.filter(({ tag }: Packet): boolean => !AROUND.includes(tag));
    if (!packet || others.length > 0 || !ENCRYPTED.includes(packet.tag))
      throw new Undecryptable(DAMAGED);
    const data = new EncryptedData(packet, blob.length);
    let refusal: Undecryptable | undefined;
    for (const one of tries) {
      if (one.packet.version !== data.sessionKeyVersion) continue;
      const sessionKey = await this.#sessionKeys.decrypt(one, data.statedCipher, budget);
      try {
        return await data.decrypt(sessionKey, budget);
      } catch (error) {
        // A missing cipher has gone the same way as a fault in the padding, up to these words.
        if (sessionKey.lacks) refusal ??= lacking(`the cipher ${cipherOf(sessionKey.lacks).name}`);
        if (error instanceof Undecryptable) refusal ??= error;
      }
    }
    throw refusal ?? new Undecryptable(DAMAGED);
  }
}
