/** The flags that ask for shares, and the directory that takes a section for each server. */
import { mkdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { syncPath } from "../../base/durable";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { listIfPresent } from "../../base/files";
import { MAX_SHARES } from "../../volumes/shares";

export interface Sharing {
  threshold: number;
  count: number;
  directory: string;
}

export const shareName = (index: number): string => `share-${index + 1}.conf`;

export const shareNames = (directory: string): string[] =>
  listIfPresent(directory).filter((name: string): boolean => /^share-\d+\.conf$/.test(name));

export function parseShareCount(flag: string, text: string, least: number): number {
  const number = /^\d{1,3}$/.test(text.trim()) ? Number(text) : Number.NaN;
  if (number >= least && number <= MAX_SHARES) return number;
  const remedy =
    number === 1 ? "where one server is enough, give each the same section" : undefined;
  throw new Fatal(
    `--${flag} "${text}": it must be a whole number from ${least} to ${MAX_SHARES}`,
    Exit.usage,
    remedy,
  );
}

/** Undefined when none of the three flags is given. */
export function sharingOf(
  flags: Partial<Record<"threshold" | "shares" | "output", string>>,
): Sharing | undefined {
  const { threshold: t, shares: n, output: directory } = flags;
  if (t === undefined && n === undefined && directory === undefined) return undefined;
  if (t === undefined || n === undefined || !directory || directory === "-")
    throw new Fatal("--threshold T, --shares N and --output DIR go together", Exit.usage);
  const [threshold, count] = [parseShareCount("threshold", t, 2), parseShareCount("shares", n, 2)];
  if (threshold > count)
    throw new Fatal(`--threshold ${threshold} is more than --shares ${count}`, Exit.usage);
  const refusal = (cause: string): Fatal =>
    new Fatal(`--output ${directory}: ${cause}`, Exit.usage, "name a new directory");
  let isFile: boolean;
  try {
    isFile = !statSync(directory).isDirectory();
  } catch (error) {
    if (codeOf(error) !== "ENOENT") throw refusal(causeOf(error));
    isFile = false;
  }
  if (isFile) throw refusal("it is not a directory");
  const [earlier] = shareNames(directory);
  if (earlier) throw refusal(`it has ${earlier} of an earlier enrolment`);
  return { threshold, count, directory };
}

/** All of them, or none. */
export function writeShares(directory: string, sections: string[]): void {
  const written: string[] = [];
  try {
    if (mkdirSync(directory, { recursive: true, mode: 0o700 })) syncPath(`${directory}/..`);
    for (const [index, section] of sections.entries()) {
      const path = `${directory}/${shareName(index)}`;
      writeFileSync(path, "", { flag: "wx", mode: 0o600 });
      written.push(path);
      writeFileSync(path, section);
      syncPath(path);
    }
    syncPath(directory);
  } catch (error) {
    for (const path of written) rmSync(path, { force: true });
    throw new Fatal(`cannot write the sections in ${directory}: ${causeOf(error)}`);
  }
}
