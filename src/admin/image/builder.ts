/** The command that builds all of this machine's images. */
import { listIfPresent } from "../../base/files";
import { findProgram } from "../../base/programs";

export function imageBuilder(): string[] | undefined {
  if (!findProgram("update-initramfs"))
    return findProgram("dracut") ? ["dracut", "--force", "--regenerate-all"] : undefined;
  const names = listIfPresent("/boot");
  const has = (start: string): boolean =>
    names.some((name: string): boolean => name.startsWith(start));
  return ["update-initramfs", has("vmlinu") && !has("initrd.img-") ? "-c" : "-u", "-k", "all"];
}
