/** Whether keys that a flag names are the ones that go into this machine's images. */
import { realpathSync } from "node:fs";
import { keyDirectory } from "../keys/files";
import { readSettings } from "../settings/file";
import { resolve } from "../settings/table";

export function isBootsKeydir(directory: string): boolean {
  try {
    const own = keyDirectory(resolve(readSettings(undefined)).keys);
    return realpathSync(own) === realpathSync(directory);
  } catch {
    return false;
  }
}
