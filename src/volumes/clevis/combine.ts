/** Puts the pieces that Tang servers have opened together, up the tree of pins. */
import { Field } from "@noble/curves/abstract/modular.js";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { bytesOf, openJwe } from "./jwe";
import type { Pin } from "./pin";

/** The plaintext of a pin, and the servers that it took. */
export interface Piece<Source> {
  secret: Buffer;
  sources: Source[];
}

/** Each share is x and then y. The key is the value at 0 of the polynomial through them. */
function keyOf(shares: Buffer[], prime: Buffer): Buffer {
  const field = Field(bytesToNumberBE(prime));
  const half = (share: Buffer, index: number): bigint =>
    field.create(bytesToNumberBE(share.subarray(index * prime.length, (index + 1) * prime.length)));
  let key = field.ZERO;
  for (const share of shares) {
    let term = half(share, 1);
    for (const other of shares) {
      const x = half(other, 0);
      if (other !== share) term = field.mul(term, field.div(x, field.sub(x, half(share, 0))));
    }
    key = field.add(key, term);
  }
  return Buffer.from(numberToBytesBE(key, prime.length));
}

/** `pieces` are by the ID of their request. Undefined while they are too few, or do not fit. */
export function combine<Source>(
  pin: Pin,
  pieces: Map<string, Piece<Source>>,
): Piece<Source> | undefined {
  if (pin.kind !== "sss") return pin.kind === "tang" ? pieces.get(pin.request.id) : undefined;
  const parts = pin.parts
    .flatMap((part: Pin): Piece<Source> | [] => combine(part, pieces) ?? [])
    .slice(0, pin.threshold);
  if (parts.length < pin.threshold) return undefined;
  try {
    const shares = parts.map(({ secret }: Piece<Source>): Buffer => secret);
    const secret = openJwe(pin.jwe, keyOf(shares, bytesOf(pin.prime)));
    return (
      secret && {
        secret,
        sources: parts.flatMap(({ sources }: Piece<Source>): Source[] => sources),
      }
    );
  } catch {
    // The modulus is no prime, or two shares are one.
    return undefined;
  }
}
