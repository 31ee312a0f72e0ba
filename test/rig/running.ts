/** Makes a guest root look like the running system of a machine, so that `check` can run in it. */
import { expect } from "bun:test";
import { luks } from "./disks";
import { Guest, type GuestOptions } from "./guest";
import type { Host } from "./host";
import type { Lab } from "./lab";
import { SECRET, SHARED } from "./paths";

/** Shows the disks as /dev/vda and so on, with the links that udev would make. */
export async function attachDisks(host: Host, disks: (string | Promise<string>)[]) {
  for (const [index, disk] of (await Promise.all(disks)).entries()) {
    const device = `/dev/vd${"abcdef"[index]}`;
    await host.sh(`cp --sparse=always ${disk.replace(SHARED, "/shared")} ${device}
      for tag in LABEL UUID; do
        directory=/dev/disk/by-$(echo $tag | tr A-Z a-z); value=$(blkid -p -o value -s $tag ${device} || true)
        mkdir -p $directory; [ -z "$value" ] || ln -sf ${device} "$directory/$value"
      done`);
  }
}

/** Gives the host a GRUB menu whose one entry has these kernel options. */
export function setKernelOptions(host: Host, options: string) {
  const script = `version=$(ls /lib/modules); mkdir -p /boot/grub; options=$(cat)
    printf 'set timeout=5\\nmenuentry Debian {\\n linux /boot/vmlinuz-%s %s\\n initrd /boot/initrd.img-%s\\n}\\n' \\
      "$version" "$options" "$version" >/boot/grub/grub.cfg`;
  return host.sh(script, options);
}

export const ROOT_OPTION = "root=/dev/mapper/root";

/** A machine with a LUKS root that SECRET opens, an image, and eth0 up. */
export async function runningMachine(
  lab: Lab,
  options: GuestOptions & { disks?: (string | Promise<string>)[] } = {},
) {
  const guest = await Guest.create(lab, options);
  await attachDisks(guest.host, options.disks ?? [luks("vault", SECRET)]);
  await Promise.all([guest.build(), lab.plug(guest.host, "eth0", { up: true })]);
  await setKernelOptions(guest.host, ROOT_OPTION);
  return guest;
}

/** Runs `check`. What `change` mounts, or does to /boot, is gone afterwards. */
export async function check(host: Host, args = "", change = "") {
  const script = `mount() { busybox mount "$@"; }\n${change}\nexec mandos-unlock check ${args}`;
  if (change) await host.sh("cp -a /boot /boot.kept");
  const run = host.start(["unshare", "-m", "--propagation=unchanged", "sh", "-ec", script]);
  const status = await run.status;
  if (change) await host.sh("rm -rf /boot/*; mv /boot.kept/* /boot; rmdir /boot.kept");
  expect(run.log).not.toContain(SECRET);
  return { status, log: run.log };
}

/** Shell for `check`'s `change`. A boot loader would not see a file that is mounted over another. */
export const edited = (path: string, edit: string) =>
  path.startsWith("/boot/")
    ? `file=$(echo ${path}); ${edit} $file`
    : `copy=$(mktemp); cp -p ${path} $copy; ${edit} $copy; mount --bind $copy ${path}`;

export const SETTINGS = "/etc/mandos-unlock/mandos-unlock.conf";

/**
 * Shell for `check`'s `change`: as if the image had been built with these further settings, and
 * with what `script` makes in the current directory. It appends an archive, which takes no time.
 */
export const rebuilt = (settings: string, script = ":") => `
  ${edited(SETTINGS, `printf '%s\\n' '${settings}' >>`)}
  cd "$(mktemp -d)"; mandos-unlock --internal-image . >/dev/null; ${script}
  rm -rf conf/conf.d/mandos; if [ -d lib ]; then mkdir -p usr; cp -a lib usr; rm -r lib; fi
  ${edited("/boot/initrd.img-*", "find . -mindepth 1 | cpio --quiet -o -H newc | zstd >>")}; cd /`;

/** The same for a crypttab, under initramfs-tools. */
export const withCrypttab = (text: string, settings = "", script = ":") => `
  ${edited("/etc/crypttab", `printf '%s\\n' '${text}' >`)}
  ${rebuilt(settings, `mkdir cryptroot; grep initramfs /etc/crypttab >cryptroot/crypttab || true; ${script}`)}`;

export const DISKS_UNIT = `mkdir -p /etc/systemd/system; mount -t tmpfs x /etc/systemd/system; cd /etc/systemd/system
  mkdir sysinit.target.wants; touch sysinit.target.wants/mandos-unlock-disks.path`;

export const withOptions = (options: string) =>
  edited("/boot/grub/grub.cfg", `sed -i 's|${ROOT_OPTION}|& ${options}|'`);

/** Each case is a change, a line that `check` must then print, and any flags. */
export async function expectVerdicts(host: Host, cases: [string, RegExp, string?][]) {
  for (const [change, line, args] of cases) {
    const { status, log } = await check(host, args, change);
    expect(`${change}\n${log}`).toMatch(line);
    const isFault = /FAILED|UNPROVEN/.test(line.source);
    expect(`${change}\n${log}status ${status}`).toMatch(
      isFault ? /\nNOT (READY|PROVEN): .*\nstatus 1$/ : /\n(READY|OK): .*\nstatus 0$/,
    );
  }
}

/** The running system goes down, and leaves its addresses to the boot. Returns copies of its disks. */
export async function powerOff(lab: Lab, host: Host) {
  const names = await host.sh(`for link in /sys/class/net/eth*; do ip link delete \${link##*/}; done
    cd /dev; cp vd? /lab; echo vd?`);
  return names.split(" ").map((name) => `${lab.directory}/${name}`);
}
