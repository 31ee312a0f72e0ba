/**
 * The lock, and the sections of a setup that is not finished. They and this machine's keys together
 * open the disk, so they are kept in memory and reach no disk or backup.
 */
import { mkdirSync, openSync, rmSync } from "node:fs";
import { replaceFile } from "../../base/durable";
import { causeOf, Exit, Fatal } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { say } from "../../base/log";
import { sleep } from "../../base/wait";
import type { PgpKeys } from "../../keys/pgp-key";
import { lock } from "../../linux/service";
import { unseal } from "../enroll/secret";
import { blobOf } from "../enroll/section";
import { shareName, shareNames } from "../enroll/sharing";

const DIRECTORY = "/run/mandos-unlock-setup";
const SECTION_NAME = "section.conf";
export const SECTION_PATH = `${DIRECTORY}/${SECTION_NAME}`;
export const BUILD_LOG = `${DIRECTORY}/images.log`;
const LOCK_POLL_MS = 200;

export const isRoot = (): boolean => process.geteuid?.() === 0;

/** Returns the descriptor. A program that is given it holds the lock too, even after our end. */
export async function takeLock(signal: AbortSignal): Promise<number> {
  if (!isRoot()) throw new Fatal("this needs root", Exit.failure, "run it with sudo");
  mkdirSync(DIRECTORY, { recursive: true, mode: 0o700 });
  const fd = openSync(DIRECTORY, "r");
  for (let tries = 0; ; tries++) {
    try {
      lock(fd);
      return fd;
    } catch {
      if (tries === 0) say("waiting for another setup, or for the images that one is building");
      await sleep(LOCK_POLL_MS, signal);
      signal.throwIfAborted();
    }
  }
}

const keptNames = (): string[] => [SECTION_NAME, ...shareNames(DIRECTORY)];

export const sharePath = (index: number): string => `${DIRECTORY}/${shareName(index)}`;

/** One for all servers, or one for each. They replace those that were kept. */
export function keepSections(sections: string | string[]): void {
  const texts = [sections].flat();
  const names =
    typeof sections === "string"
      ? [SECTION_NAME]
      : texts.map((_: string, index: number): string => shareName(index));
  for (const [index, name] of names.entries()) {
    try {
      replaceFile(DIRECTORY, name, texts[index] ?? "");
    } catch (error) {
      throw new Fatal(`cannot write ${DIRECTORY}/${name}: ${causeOf(error)}`);
    }
  }
  dropSections(names);
}

export const keptSections = (): string[] =>
  keptNames().flatMap((name: string): string | [] => readIfPresent(`${DIRECTORY}/${name}`) || []);

/** It leaves out those that were made with other keys. */
export async function keptSecrets(pgp: PgpKeys): Promise<Buffer[]> {
  const secrets: Buffer[] = [];
  for (const text of keptSections())
    await unseal(blobOf(text), pgp).then(
      (secret: Buffer): void => void secrets.push(secret),
      (): void => {},
    );
  return secrets;
}

export function dropSections(spared: string[] = []): void {
  for (const name of keptNames())
    if (!spared.includes(name)) rmSync(`${DIRECTORY}/${name}`, { force: true });
}
