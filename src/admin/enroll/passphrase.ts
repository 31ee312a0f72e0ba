/** Takes a passphrase from a file or from a person. */
import { causeOf, Exit, Fatal } from "../../base/errors";
import { readLimited } from "../../base/files";
import { say } from "../../base/log";
import { decodeText, printable } from "../../base/text";
import { MAX_SECRET_LENGTH } from "../../openpgp/limits";
import type { Volume } from "../../volumes/volume";
import { askHidden, isTyped } from "./questions";

const TYPED_TRIES = 3;

export function readPassfile(path: string): Buffer {
  let bytes: Buffer;
  try {
    bytes = readLimited(path === "-" ? 0 : path, MAX_SECRET_LENGTH);
  } catch (error) {
    throw new Fatal(`${path}: ${causeOf(error)}`, Exit.usage);
  }
  if (bytes.length === 0) throw new Fatal(`${path}: the file is empty`, Exit.usage);
  return bytes;
}

/** The bytes are the key, as for `cryptsetup --key-file`, so we warn of surprises and change nothing. */
export function readSecretFile(path: string): Buffer {
  const bytes = readPassfile(path);
  const caution = "which becomes part of the secret; a typed passphrase has none";
  if (bytes.at(-1) === 0x0a) say(`warning: ${path} ends in a newline, ${caution}`);
  if (/^(efbbbf|fffe|feff)/.test(bytes.toString("hex", 0, 3))) {
    say(`warning: ${path} starts with a byte-order mark, ${caution}`);
  }
  return bytes;
}

export const distinct = (keys: Buffer[]): Buffer[] =>
  keys.filter(
    (key: Buffer, index: number): boolean =>
      key.length > 0 && keys.findIndex((one: Buffer): boolean => one.equals(key)) === index,
  );

/** What a file may mean: its bytes, or the passphrase that an editor saved in it. */
export function spellings(bytes: Buffer): Buffer[] {
  const text = decodeText(bytes).replace(/\n\s*$/, "");
  const typed = /[\n\ufffd]/.test(text) ? [] : [text, text.trim()];
  return distinct([bytes, ...typed.map((one: string): Buffer => Buffer.from(one))]);
}

export interface Opening {
  key: Buffer;
  slot: number | undefined;
}

export async function firstToOpen(
  volume: Volume,
  keys: Buffer[],
  signal: AbortSignal,
): Promise<Opening | undefined> {
  for (const key of keys) {
    const { verdict, slot } = await volume.test(key, signal);
    signal.throwIfAborted();
    if (verdict === "opens") return { key, slot };
  }
  return undefined;
}

/** Finds a passphrase for each volume in turn, and asks only when none so far opens it. */
export class Passphrases {
  readonly #known: Buffer[];
  readonly #paths: string[];

  /** With any files, nothing is asked. */
  constructor(paths: string[]) {
    this.#paths = paths;
    this.#known = distinct(paths.map(readPassfile).flatMap(spellings));
  }

  get isFromFile(): boolean {
    return this.#paths.length > 0;
  }

  async for(volume: Volume, signal: AbortSignal): Promise<Opening> {
    const { name } = volume;
    const known = await firstToOpen(volume, this.#known, signal);
    if (known) return known;
    const refusal = (cause: string, remedy?: string): Fatal =>
      new Fatal(`${cause}, so nothing was changed`, Exit.usage, remedy);
    if (this.isFromFile)
      throw refusal(`the passphrase in ${this.#paths.join(" or ")} does not open ${name}`);
    for (let tries = 1; ; tries++) {
      if (!isTyped()) say(`there is no terminal; reading the passphrase for ${name} from stdin`);
      const key = await askHidden(`Passphrase for ${printable(name)}: `, signal);
      if (!key) throw refusal(`no passphrase was given for ${name}`, "type it, or use --passfile");
      const opening = await firstToOpen(volume, [key], signal);
      if (opening) {
        this.#known.push(key);
        return opening;
      }
      const cause = `that passphrase does not open ${name}`;
      if (!isTyped() || tries === TYPED_TRIES) throw refusal(cause);
      say(`${cause}; try again`);
    }
  }
}

/** Asks twice. `objection` says why a passphrase cannot be the right one. */
export async function askNewSecret(
  objection: (key: Buffer) => Promise<string | undefined>,
  signal: AbortSignal,
): Promise<Buffer> {
  const ask = async (question: string): Promise<Buffer> => {
    const answer = await askHidden(question, signal);
    if (answer) return answer;
    throw new Fatal("no passphrase was given", Exit.usage, "type it twice, or use --passfile");
  };
  for (let wrong = 0; ; ) {
    const first = await ask("Passphrase: ");
    let fault: string | undefined;
    if (first.length === 0) fault = "the passphrase is empty";
    else if (!first.equals(await ask("Once more: "))) fault = "the passphrases differ";
    else {
      fault = await objection(first);
      if (!fault) return first;
      if (++wrong === TYPED_TRIES || !isTyped())
        throw new Fatal(fault, Exit.usage, "if it is meant for other disks, add --no-test");
    }
    if (!isTyped()) throw new Fatal(fault, Exit.usage);
    say(`${fault}; try again`);
  }
}
