/** Gets the section on its way: to a file, to stdout, or to each server. */
import { closeSync, fchmodSync, fstatSync, fsyncSync, openSync, statSync } from "node:fs";
import { causeOf, Exit, Fatal } from "../../base/errors";
import { readIfPresent, writeAll } from "../../base/files";
import { say } from "../../base/log";
import { deliver, type SshSettings } from "./delivery";
import { type SetupRecord, saveRecord, type Target, thresholdOf } from "./record";

const MAX_SECTION_LENGTH = 32 * 2 ** 20;

export interface Sent {
  taken: number;
  /** The servers that are not ours, and those that failed. */
  foreign: string[];
  failed: string[];
}

export function refuseToOverwrite(path: string): void {
  const file = path === "-" ? undefined : statSync(path, { throwIfNoEntry: false });
  if (!file?.isFile() || file.size === 0) return;
  const text = file.size < MAX_SECTION_LENGTH ? (readIfPresent(path) ?? "") : "";
  if (!/^\[.*\]\nhost = /.test(text) || text.includes("\n["))
    throw new Fatal(
      `--output ${path}: it holds something else than a section`,
      Exit.usage,
      "name a new file",
    );
}

export function writeOutput(path: string, section: string): void {
  try {
    const fd = path === "-" ? 1 : openSync(path, "w", 0o600);
    const isFile = fstatSync(fd).isFile();
    if (isFile && fd !== 1) fchmodSync(fd, 0o600);
    writeAll(fd, Buffer.from(section));
    if (isFile) fsyncSync(fd);
    if (fd !== 1) closeSync(fd);
  } catch (error) {
    throw new Fatal(
      `cannot write the section to ${path === "-" ? "stdout" : path}: ${causeOf(error)}`,
    );
  }
}

export async function sendToAll(
  targets: Target[],
  sectionOf: (target: Target) => string,
  record: SetupRecord,
  ssh: SshSettings,
  signal: AbortSignal,
): Promise<Sent> {
  const sent: Sent = { taken: 0, foreign: [], failed: [] };
  const threshold = thresholdOf(record);
  // Those that have nothing to lose go first.
  const isLate = ({ isNew }: Target): number => +(threshold > 1 && !isNew);
  for (const target of targets.toSorted((a: Target, b: Target): number => isLate(a) - isLate(b))) {
    if (threshold > 1 && record.targets.length - sent.failed.length < threshold) {
      say(`${target.to} keeps what it has, since too few servers would have the new shares`);
      sent.failed.push(target.to);
      continue;
    }
    const { outcome, isUnchecked } = await deliver(target.to, sectionOf(target), ssh, signal);
    if (outcome === "taken") {
      sent.taken++;
      Object.assign(target, { isCurrent: true, isNew: undefined, isForeign: undefined });
      target.uncheckedAt = isUnchecked ? Date.now() : undefined;
    } else sent[outcome].push(target.to);
    if (outcome === "foreign" && threshold > 1) target.isForeign = true;
    else if (outcome === "foreign")
      record.targets = record.targets.filter((one: Target): boolean => one !== target);
    saveRecord(record);
  }
  return sent;
}
