/** One secret that holds a key for each volume. docs/protocol.md defines the format. */
import { Fault } from "../base/errors";

const MAGIC = "mandos-unlock-bundle ";
const VERSION = "1";
/** The name of the key for every volume that is not listed. */
export const ANY_VOLUME = "*";

const BY_UUID = "UUID=";
/** The name of the key for the LUKS volume with this UUID, whatever it is called. */
export const nameForUuid = (uuid: string): string => BY_UUID + uuid;

/** To a client that knows no shares, this is a bundle of a newer format, on which it spends no try. */
export const SHARE_MAGIC = `${MAGIC}share `;

const startsWith = (secret: Buffer, text: string): boolean =>
  secret.toString("latin1", 0, text.length) === text;

export const isBundle = (secret: Buffer): boolean => startsWith(secret, MAGIC);

export const isShare = (secret: Buffer): boolean => startsWith(secret, SHARE_MAGIC);

export function encodeBundle(keys: Map<string, Buffer>): Buffer {
  const lines = [...keys].map(
    ([name, key]: [string, Buffer]): string => `${key.toString("base64")} ${name}\n`,
  );
  return Buffer.from(`${MAGIC}${VERSION}\n${lines.join("")}`);
}

/** A plain secret is the key of any volume. Errors never quote the secret. */
export function decodeKeys(secret: Buffer): Map<string, Buffer> {
  if (!isBundle(secret)) return new Map([[ANY_VOLUME, secret]]);
  const [head, ...lines] = secret.toString().trimEnd().split(/\r?\n/);
  if (head !== MAGIC + VERSION)
    throw new Fault("its bundle has a newer format", "upgrade mandos-unlock");
  return new Map(
    lines.map((line: string): [string, Buffer] => {
      const space = line.indexOf(" ");
      const key = Buffer.from(line.slice(0, Math.max(space, 0)), "base64");
      if (space < 1 || key.toString("base64") !== line.slice(0, space))
        throw new Error("its bundle is damaged");
      return [line.slice(space + 1), key];
    }),
  );
}

export const goesByUuid = (secret: Buffer): boolean =>
  [...decodeKeys(secret).keys()].some((name: string): boolean => name.startsWith(BY_UUID));

/** Throws, with the cause, when the secret has nothing for this volume. */
export function keyFor(secret: Buffer, volume: string | undefined, uuid?: string): Buffer {
  const keys = decodeKeys(secret);
  const key =
    keys.get(volume ?? ANY_VOLUME) ??
    (uuid === undefined ? undefined : keys.get(nameForUuid(uuid))) ??
    keys.get(ANY_VOLUME);
  if (key) return key;
  if (uuid !== undefined) throw new Error(`it has none for the LUKS UUID ${uuid}`);
  throw new Error(`its bundle has keys only for ${[...keys.keys()].join(", ").slice(0, 200)}`);
}
