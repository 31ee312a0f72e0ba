/** Gets the section on its way: to a file, to stdout, or to each server. */
import { closeSync, fchmodSync, fstatSync, fsyncSync, openSync } from "node:fs";
import { causeOf, Fatal } from "../../base/errors";
import { writeAll } from "../../base/files";
import { deliver, type SshSettings } from "./delivery";
import { type SetupRecord, saveRecord, type Target } from "./record";

export interface Sent {
  taken: number;
  /** The servers that are not ours, that failed, and whose checker does not reach us. */
  foreign: string[];
  failed: string[];
  unchecked: string[];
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
  section: string,
  record: SetupRecord,
  ssh: SshSettings,
  signal: AbortSignal,
): Promise<Sent> {
  const sent: Sent = { taken: 0, foreign: [], failed: [], unchecked: [] };
  for (const target of targets) {
    const { outcome, isUnchecked } = await deliver(target.to, section, ssh, signal);
    if (outcome !== "taken") {
      sent[outcome].push(target.to);
      continue;
    }
    sent.taken++;
    if (isUnchecked) sent.unchecked.push(target.to);
    target.isCurrent = true;
    if (!record.targets.includes(target)) record.targets.push(target);
    saveRecord(record);
  }
  return sent;
}
