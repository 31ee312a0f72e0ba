/** What a LUKS header says of its key slots and tokens. */
import { accessSync, constants } from "node:fs";
import { causeOf, codeOf, Exit, Fatal } from "../base/errors";
import { NOT_STARTED, run } from "../base/programs";

export interface Slot {
  number: number;
  /** Tells this slot from a later one of the same number. */
  salt: string;
  /** Of PBKDF2. Undefined for Argon2. */
  iterations: number | undefined;
  isPreferred: boolean;
  /** False for a slot whose key is not that of the data. */
  isBound: boolean;
}

export interface Token {
  id: string;
  type: string;
  slots: number[];
  /** In ours, the machine that made it. */
  keyId: unknown;
}

export interface Header {
  device: string;
  version: 1 | 2;
  uuid: string;
  slots: Slot[];
  tokens: Token[];
  isReencrypting?: boolean;
}

/** The device can be read, and holds something else. */
export class NotLuks extends Fatal {}

/** The LUKS2 on-disk format, §3, as far as we read it. */
interface Metadata {
  keyslots: Record<
    string,
    { type: string; priority?: number; kdf?: { salt: string; iterations?: number } }
  >;
  tokens: Record<string, { type: string; keyslots: string[]; key_id?: unknown }>;
  digests: Record<string, { keyslots: string[]; segments: string[] }>;
}
type Of<Part extends keyof Metadata> = Metadata[Part][string];

const PREFERRED = 2;

async function dump(device: string, ...flags: string[]): Promise<string> {
  const { status, output, errors } = await run(["cryptsetup", "luksDump", ...flags, "--", device], {
    env: { LC_ALL: "C" },
  });
  if (status === 0) return output.toString();
  if (status === NOT_STARTED) throw new Fatal(errors, Exit.failure, "install cryptsetup-bin");
  const cause = `${device}: ${errors.replace(/\.$/, "") || "it is not a LUKS volume"}`;
  const isLocked = /\block\b/.test(errors) && process.geteuid?.() !== 0;
  throw isLocked
    ? new Fatal(cause, Exit.usage, "run this as root")
    : new NotLuks(cause, Exit.usage);
}

function slotsOfLuks1(text: string): Slot[] {
  const found = text.matchAll(/^Key Slot (\d): ENABLED\s+Iterations:\s+(\d+)\s+Salt:\s+(.*)/gm);
  return [...found].map(
    ([, number, iterations, salt = ""]: RegExpExecArray): Slot => ({
      number: Number(number),
      salt: salt.replaceAll(" ", ""),
      iterations: Number(iterations),
      isPreferred: false,
      isBound: true,
    }),
  );
}

function partsOfLuks2({ keyslots, tokens, digests }: Metadata): Pick<Header, "slots" | "tokens"> {
  const bound = Object.values(digests).flatMap((digest: Of<"digests">): string[] =>
    digest.segments.length > 0 ? digest.keyslots : [],
  );
  return {
    slots: Object.entries(keyslots).map(
      ([id, { kdf, priority }]: [string, Of<"keyslots">]): Slot => ({
        number: Number(id),
        salt: kdf?.salt ?? "",
        iterations: kdf?.iterations,
        isPreferred: priority === PREFERRED,
        isBound: bound.includes(id),
      }),
    ),
    tokens: Object.entries(tokens).map(
      ([id, token]: [string, Of<"tokens">]): Token => ({
        id,
        type: token.type,
        slots: token.keyslots.map(Number),
        keyId: token.key_id,
      }),
    ),
  };
}

function requireAccess(device: string, toWrite: boolean): void {
  try {
    accessSync(device, constants.R_OK | (toWrite ? constants.W_OK : 0));
  } catch (error) {
    const remedy = codeOf(error) === "EACCES" ? "run this as root" : undefined;
    const Kind = codeOf(error) === "ENOENT" ? NotLuks : Fatal;
    throw new Kind(`${device}: ${causeOf(error)}`, Exit.usage, remedy);
  }
}

export function requireWritable({ device, isReencrypting }: Header): void {
  requireAccess(device, true);
  if (isReencrypting)
    throw new Fatal(
      `${device} is being re-encrypted`,
      Exit.failure,
      "let cryptsetup reencrypt finish",
    );
}

/** The tokens of a LUKS2 header as they stand there. Undefined for LUKS1. */
export async function readTokens(device: string): Promise<object[] | undefined> {
  try {
    const { tokens }: Metadata = JSON.parse(await dump(device, "--dump-json-metadata"));
    return Object.values(tokens);
  } catch (error) {
    if ((await readHeader(device)).version === 1) return undefined;
    throw error;
  }
}

export async function readHeader(device: string): Promise<Header> {
  requireAccess(device, false);
  const text = await dump(device);
  const uuid = /^UUID:\s+(\S+)/m.exec(text)?.[1] ?? "";
  if (!/^Version:\s+2$/m.test(text))
    return { device, version: 1, uuid, slots: slotsOfLuks1(text), tokens: [] };
  const metadata: Metadata = JSON.parse(await dump(device, "--dump-json-metadata"));
  const isReencrypting = Object.values(metadata.keyslots).some(
    ({ type }: Of<"keyslots">): boolean => type === "reencrypt",
  );
  return { device, version: 2, uuid, isReencrypting, ...partsOfLuks2(metadata) };
}
