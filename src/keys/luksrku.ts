/** The client database that `luksrku edit` exports. docs/protocol.md has the format. */
import { createDecipheriv, pbkdf2Sync } from "node:crypto";
import { causeOf, codeOf, Fault, remedyOf } from "../base/errors";
import { readLimited } from "../base/files";
import { keyError } from "./files";

export const USUAL_DATABASE = "/etc/luksrku-client.bin";

const [PBKDF2, ROUNDS] = [0x100, 1000];
const SCRYPT: number[] = [1, 2];
const ENVELOPE_LENGTH = 56;
const MAX_VOLUMES = 8;
/** By version: the length of a volume's slot, and where the first may start. */
const LAYOUTS = new Map<number, [length: number, starts: number[]]>([
  [2, [112, [128]]],
  // The time-out came after the flags, and without a new number.
  [3, [116, [132, 136]]],
]);
const EXPORT = "export this host again in `luksrku edit`";

export interface ListedVolume {
  uuid: string;
  /** In /dev/mapper. */
  name: string;
  allowsDiscards: boolean;
}

export interface Database {
  hostUuid: string;
  hostName: string;
  /** In hex. */
  psk: string;
  volumes: ListedVolume[];
}

export const uuidText = (bytes: Buffer): string =>
  bytes.toString("hex", 0, 16).replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");

const nameAt = (bytes: Buffer, offset: number): string =>
  bytes.toString("utf8", offset, offset + 64).split("\0")[0] ?? "";

const damaged = (how: string): Fault =>
  new Fault(`this luksrku database is damaged: ${how}`, EXPORT);

function decrypt(file: Buffer): Buffer {
  if (file.length <= ENVELOPE_LENGTH)
    throw damaged(file.length ? "it is cut short" : "it is empty");
  const [isOpen, kdf] = [file.readUInt32LE(0), file.readUInt32LE(4)];
  if (isOpen === 0 && [PBKDF2, ...SCRYPT].includes(kdf))
    throw new Fault(
      "this luksrku database has a passphrase, which nobody could give at boot",
      `${EXPORT}, and leave the passphrase empty`,
    );
  if (isOpen !== 1 || kdf !== PBKDF2)
    throw new Fault("it is not a luksrku database, or a damaged one", EXPORT);
  const key = pbkdf2Sync("", file.subarray(8, 24), ROUNDS, 32, "sha256");
  const cipher = createDecipheriv("aes-256-gcm", key, file.subarray(24, 40));
  cipher.setAuthTag(file.subarray(40, ENVELOPE_LENGTH));
  try {
    return Buffer.concat([cipher.update(file.subarray(ENVELOPE_LENGTH)), cipher.final()]);
  } catch {
    throw damaged("its checksum is wrong");
  }
}

/** Throws a `Fault` for every file that is of no use. */
export function parseDatabase(file: Buffer): Database {
  const plain = decrypt(file);
  if (plain.length < 12) throw damaged("it is cut short");
  if (plain[4] !== 0)
    throw new Fault(
      "this is a luksrku server's database, which holds the disk keys themselves",
      "export this host in `luksrku edit`, and name that file",
    );
  const version = plain.readUInt32LE(0);
  const [length, starts] = LAYOUTS.get(version) ?? [];
  if (!length || !starts)
    throw new Fault(`this luksrku database has version ${version}, and we read 2 and 3`);
  const start = plain.length - MAX_VOLUMES * length;
  if (plain.readUInt32LE(8) !== 1 || !starts.includes(start))
    throw damaged("it does not hold exactly one host");
  const count = plain.readUInt32LE(124);
  if (count > MAX_VOLUMES) throw damaged(`it claims ${count} volumes`);
  if (count === 0)
    throw new Fault("this luksrku database lists no volume", `add one, and ${EXPORT}`);
  const volumes = Array.from({ length: count }, (_: unknown, index: number): ListedVolume => {
    const slot = plain.subarray(start + index * length, start + (index + 1) * length);
    return {
      uuid: uuidText(slot),
      name: nameAt(slot, 16),
      allowsDiscards: !!((slot[112] ?? 0) & 1),
    };
  });
  const psk = plain.toString("hex", 92, 124);
  return { hostUuid: uuidText(plain.subarray(12)), hostName: nameAt(plain, 28), psk, volumes };
}

export function readDatabase(path: string): Database {
  try {
    return parseDatabase(readLimited(path));
  } catch (error) {
    const hints: Record<string, string> = {
      ENOENT: "name the client database that `luksrku edit` has exported",
      EACCES: "run as root",
    };
    throw keyError({ path }, causeOf(error), remedyOf(error) ?? hints[codeOf(error)]);
  }
}
