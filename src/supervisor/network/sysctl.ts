/** Kernel settings under /proc/sys. */
import { writeFileSync } from "node:fs";
import { causeOf } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { debug } from "../../base/log";

export function readSysctl(name: string): string | undefined {
  return readIfPresent(`/proc/sys/${name}`)?.trim();
}

export function writeSysctl(name: string, value: string): boolean {
  try {
    writeFileSync(`/proc/sys/${name}`, `${value}\n`);
    return true;
  } catch (error) {
    debug(`cannot set ${name}: ${causeOf(error)}`);
    return false;
  }
}

/**
 * Caps the first number of a kernel setting, and returns the undo. The undo takes the name anew,
 * since a link may have been renamed, and leaves a value that someone else has set since.
 */
export function capSysctl(name: string, cap: number): (currentName?: string) => void {
  const read = (from: string): number[] => (readSysctl(from) ?? "").split(/\s+/).map(Number);
  const [original = 0, ...rest] = read(name);
  const changed = original > cap && writeSysctl(name, [cap, ...rest].join("\t"));
  return (currentName: string = name): void => {
    const [current, ...others] = changed ? read(currentName) : [];
    if (current === cap) writeSysctl(currentName, [original, ...others].join("\t"));
  };
}
