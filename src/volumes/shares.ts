/** A secret that takes T of N servers to tell. docs/protocol.md defines the format. */
import { createCipheriv, createDecipheriv, createHash, randomBytes } from "node:crypto";
import { combine, split } from "shamir-secret-sharing";
import { Fault } from "../base/errors";
import { SHARE_MAGIC } from "./bundle";

export const MAX_SHARES = 255;
const HEADING = `${SHARE_MAGIC}1\n`;
const CIPHER = "aes-256-gcm";
const [KEY_LENGTH, DIGEST_LENGTH, IV_LENGTH, TAG_LENGTH] = [32, 32, 12, 16];
/** The library appends the x coordinate. */
const VALUE_LENGTH = KEY_LENGTH + 1;
/** The present share, and the one that keeps the machine unlocking while the servers change over. */
const MAX_HELD = 2;

export interface Share {
  /** The digest of `common`. Shares belong together only if they agree in it. */
  set: string;
  threshold: number;
  /** Of every share of the set. */
  digests: string[];
  /** Of this one. */
  digest: string;
  common: Buffer;
  value: Buffer;
}

/** The different shares of one set that some sources have. */
export interface Holding<Source> {
  set: string;
  threshold: number;
  count: number;
  /** The first source of each. */
  parts: { share: Share; source: Source }[];
}

export interface Offer<Source> {
  source: Source;
  /** The newest first. */
  shares: Share[];
}

const digestOf = (bytes: Uint8Array): string => createHash("sha256").update(bytes).digest("hex");
const headLength = (count: number): number => 2 + count * DIGEST_LENGTH + IV_LENGTH;
const damaged = (): Fault => new Fault("its share is damaged", "enrol this machine again");

function shareOf(common: Buffer, value: Buffer): Share {
  const [threshold = 0, count = 0] = common;
  if (threshold < 2 || count < threshold || common.length < headLength(count) + TAG_LENGTH)
    throw damaged();
  const digests = Array.from({ length: count }, (_: unknown, index: number): string =>
    common.toString("hex", 2 + index * DIGEST_LENGTH, 2 + (index + 1) * DIGEST_LENGTH),
  );
  const digest = digestOf(value);
  // The library would turn a damaged share into a wrong key without a word.
  if (!digests.includes(digest)) throw damaged();
  return { set: digestOf(common), threshold, digests, digest, common, value };
}

export async function deal(secret: Buffer, threshold: number, count: number): Promise<Share[]> {
  const [key, iv] = [randomBytes(KEY_LENGTH), randomBytes(IV_LENGTH)];
  const values = await split(new Uint8Array(key), count, threshold);
  const digests = Buffer.from(values.map(digestOf).join(""), "hex");
  const head = Buffer.concat([Buffer.of(threshold, count), digests, iv]);
  const cipher = createCipheriv(CIPHER, key, iv).setAAD(head);
  const common = Buffer.concat([head, cipher.update(secret), cipher.final(), cipher.getAuthTag()]);
  return values.map((value: Uint8Array): Share => shareOf(common, Buffer.from(value)));
}

/** What one server is to hold. */
export function encodeShares(shares: Share[]): Buffer {
  const parts = shares.flatMap(({ common, value }: Share): Buffer[] => {
    const length = Buffer.alloc(4);
    length.writeUInt32BE(common.length);
    return [length, common, value];
  });
  return Buffer.concat([Buffer.from(HEADING), ...parts]);
}

/** Errors never quote the secret. */
export function decodeShares(secret: Buffer): Share[] {
  if (secret.toString("latin1", 0, HEADING.length) !== HEADING)
    throw new Fault("its share has a newer format", "upgrade mandos-unlock");
  const shares: Share[] = [];
  let rest = Buffer.from(secret.subarray(HEADING.length));
  do {
    if (rest.length < 4 || shares.length === MAX_HELD) throw damaged();
    const end = 4 + rest.readUInt32BE();
    if (rest.length < end + VALUE_LENGTH) throw damaged();
    shares.push(shareOf(rest.subarray(4, end), rest.subarray(end, end + VALUE_LENGTH)));
    rest = rest.subarray(end + VALUE_LENGTH);
  } while (rest.length > 0);
  return shares;
}

export function holdingOf<Source>(
  { set, threshold, digests }: Share,
  offers: Offer<Source>[],
): Holding<Source> {
  const parts = new Map<string, { share: Share; source: Source }>();
  for (const { source, shares } of offers)
    for (const share of shares)
      if (share.set === set && !parts.has(share.digest)) parts.set(share.digest, { share, source });
  return { set, threshold, count: digests.length, parts: [...parts.values()] };
}

export const isEnough = ({ parts, threshold }: Holding<unknown>): boolean =>
  parts.length >= threshold;

/** The newest set of `shares` that the offers complete, or else the newest. */
export function bestHolding<Source>(
  shares: Share[],
  offers: Offer<Source>[],
): Holding<Source> | undefined {
  const holdings = shares.map((share: Share): Holding<Source> => holdingOf(share, offers));
  return holdings.find(isEnough) ?? holdings[0];
}

/** Takes the first parts of a holding that has enough. */
export async function secretOf({ parts, threshold, count }: Holding<unknown>): Promise<Buffer> {
  const shares = parts.slice(0, threshold).map(({ share }: { share: Share }): Share => share);
  try {
    const key = await combine(shares.map(({ value }: Share): Uint8Array => new Uint8Array(value)));
    const common = shares[0]?.common ?? Buffer.alloc(0);
    const head = common.subarray(0, headLength(count));
    const cipher = createDecipheriv(CIPHER, key, head.subarray(-IV_LENGTH)).setAAD(head);
    cipher.setAuthTag(common.subarray(-TAG_LENGTH));
    return Buffer.concat([
      cipher.update(common.subarray(head.length, -TAG_LENGTH)),
      cipher.final(),
    ]);
  } catch {
    throw new Fault("its share does not fit the others", "enrol this machine again");
  }
}
