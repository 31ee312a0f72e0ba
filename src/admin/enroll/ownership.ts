/** Tells our key slots from other people's. docs/install.md gives the rules. */
import { randomBytes } from "node:crypto";
import type { Header, Slot, Token } from "../../volumes/header";
import { luksVolume } from "../../volumes/luks";

export const TOKEN_TYPE = "mandos-unlock";
/** A random key needs no stretching, which saves seconds at every boot. This is the least. */
export const ITERATIONS = 1000;
/** LUKS1 has no tokens, so there an odd count that nobody else uses is the mark. */
export const LUKS1_ITERATIONS = 1013;

/**
 * "marked": it has our token, or in LUKS1 our count of iterations. "unmarked": a LUKS2 slot just as
 * `enroll` made them before there were marks. "possible": such a slot in LUKS1, where Clevis's and
 * some key files' look the same. "foreign": our token, from another machine that shares the disk.
 */
export type Evidence = "marked" | "unmarked" | "possible" | "foreign";

/** 256 bits, as text, because systemd cannot pass a key with a NUL in it. */
export function randomKey(): Buffer {
  return Buffer.from(randomBytes(32).toString("base64url"));
}

/** The last character holds only four of the bits. */
export function isRandomKey(key: Buffer): boolean {
  return key.length === 43 && /^[\w-]{42}[AEIMQUYcgkosw048]$/.test(key.toString("latin1"));
}

const tokensOf = ({ tokens }: Header, { number }: Slot): string[] =>
  tokens.flatMap(({ type, slots }: Token): string[] => (slots.includes(number) ? [type] : []));

/** True for every slot that we may have made, even if we were stopped before we marked it. */
export function mayBeOurs(header: Header, slot: Slot): boolean {
  const types = tokensOf(header, slot);
  if (types.length > 0) return types.includes(TOKEN_TYPE);
  return slot.iterations === ITERATIONS || slot.iterations === LUKS1_ITERATIONS;
}

/** The key IDs in our tokens for this slot. */
export const ownersOf = ({ tokens }: Header, { number }: Slot): unknown[] =>
  tokens.flatMap(({ type, slots, keyId }: Token): unknown[] =>
    type === TOKEN_TYPE && slots.includes(number) ? [keyId] : [],
  );

export const isOwnedBy = (keyIds: string[], header: Header, slot: Slot): boolean =>
  keyIds.some((id: string): boolean => ownersOf(header, slot).includes(id));

/** `keyIds` are this machine's. Without any, no slot can be told to be another's. */
export function evidenceFor(header: Header, slot: Slot, keyIds: string[]): Evidence | undefined {
  if (!mayBeOurs(header, slot)) return undefined;
  if (ownersOf(header, slot).length > 0)
    return keyIds.length === 0 || isOwnedBy(keyIds, header, slot) ? "marked" : "foreign";
  // This also holds after a conversion to LUKS2.
  if (slot.iterations === LUKS1_ITERATIONS) return "marked";
  if (header.version === 1) return "possible";
  return slot.isPreferred ? "unmarked" : undefined;
}

export async function opensSlot(
  device: string,
  slot: number,
  key: Buffer,
  signal: AbortSignal = new AbortController().signal,
): Promise<boolean> {
  const volume = luksVolume(device, device, new Map([["keyslot", String(slot)]]));
  const { verdict } = await volume.test(key, signal);
  signal.throwIfAborted();
  return verdict === "opens";
}

/** The slot that we made for this key. A server may also hold a person's passphrase, which has none. */
export async function slotOfKey(
  header: Header,
  key: Buffer | undefined,
  signal: AbortSignal,
): Promise<Slot | undefined> {
  if (!key || !isRandomKey(key)) return undefined;
  for (const slot of header.slots)
    if (mayBeOurs(header, slot) && (await opensSlot(header.device, slot.number, key, signal)))
      return slot;
  return undefined;
}
