/** Changes settings in the admin's file, and leaves all else in it as it is. */
import { chmodSync, existsSync, mkdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { basename, dirname } from "node:path";
import { replaceFile } from "../base/durable";
import { causeOf, Fatal } from "../base/errors";
import { decodeText } from "../base/text";
import { parseSettings } from "./file";
import type { Entry } from "./table";

/** UTF-16 becomes UTF-8. Any other encoding passes through byte for byte. */
export function withSettings(file: Buffer, entries: Entry[]): Buffer {
  const text = (file.includes(0) ? Buffer.from(decodeText(file)) : file).toString("latin1");
  const isReplaced = (line: string): boolean =>
    parseSettings(decodeText(Buffer.from(line, "latin1")), "").some((old: Entry): boolean =>
      entries.some(({ name }: Entry): boolean => name === old.name),
    );
  const end = text.includes("\r\n") ? "\r\n" : "\n";
  const kept = (text.match(/[^\r\n]*[\r\n]*/g) ?? [])
    .filter((line: string): boolean => !isReplaced(line))
    .join("");
  const added = entries.map(({ name, value }: Entry): string => `${name} = ${value}${end}`);
  return Buffer.from([kept, /(^|[\r\n])$/.test(kept) ? "" : end, ...added].join(""), "latin1");
}

export function changeSettings(name: string, entries: Entry[]): void {
  try {
    const isThere = existsSync(name);
    const path = isThere ? realpathSync(name) : name;
    const [file, mode] = isThere
      ? [readFileSync(path), statSync(path).mode]
      : [Buffer.alloc(0), 0o644];
    mkdirSync(dirname(path), { recursive: true });
    replaceFile(dirname(path), basename(path), withSettings(file, entries));
    chmodSync(path, mode & 0o777);
  } catch (error) {
    throw new Fatal(`cannot write ${name}: ${causeOf(error)}`);
  }
}
