/**
 * The lock, and the section of a setup that is not finished. That section and this machine's keys
 * together open the disk, so it is kept in memory and reaches no disk or backup.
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

export function keepSection(text: string): void {
  try {
    replaceFile(DIRECTORY, SECTION_NAME, text);
  } catch (error) {
    throw new Fatal(`cannot write ${SECTION_PATH}: ${causeOf(error)}`);
  }
}

export const keptSection = (): string | undefined => readIfPresent(SECTION_PATH);

/** Undefined also for a section that was made with other keys. */
export async function keptSecret(pgp: PgpKeys): Promise<Buffer | undefined> {
  const text = keptSection();
  return text ? unseal(blobOf(text), pgp).catch((): undefined => undefined) : undefined;
}

export function dropSection(): void {
  rmSync(SECTION_PATH, { force: true });
}
