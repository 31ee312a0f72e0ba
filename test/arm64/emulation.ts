/** Runs arm64 programs on this machine, without changing how it runs programs. */
import { writeFileSync } from "node:fs";
import { debianRoot } from "../rig/host";
import { Process } from "../rig/process";

export const QEMU_USER = { layers: ["qemu-user-static,libc6-arm64-cross"] };

/** From Linux 6.7 on, a user namespace has a binfmt_misc of its own. $0 holds the emulator. */
const REGISTER = `mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
  sed "s|:/usr/libexec/[^:]*:.*|:$0/usr/bin/qemu-aarch64-static:F|" $0/usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
  exec "$@"`;

export async function emulated(argv: string[]) {
  const [layer] = (await debianRoot(QEMU_USER)).split(":");
  const wait = ["sh", "-c", 'echo waiting >&2; read -r _; exec "$@"', "sh"];
  const unshare = ["unshare", "--user", "--mount", ...wait, "sh", "-ec", REGISTER, layer];
  const run = new Process("arm64", [...unshare, ...argv]);
  await run.sees("waiting");
  for (const map of ["uid_map", "gid_map"]) writeFileSync(`/proc/${run.pid}/${map}`, "0 0 65536");
  run.type("\n");
  return run;
}
