/** Real ZFS pools for the boot tests. */
import type { Lab } from "../rig";
import type { Suite } from "../rig/host";
import { makeDisks, SECRET } from "./rig";

export const ZFS_MODULE = "linux-headers-cloud-amd64,zfs-dkms,zfsutils-linux";

/** zfsunlock needs systemd-ask-password. */
export const zfsGuest = (suite: Suite = "trixie") => ({
  suite,
  layers: [ZFS_MODULE, "zfs-initramfs,dropbear-initramfs,systemd"],
  crypttab: "",
  // Tests that want dropbear bring their own set-up.
  setup: "rm /usr/share/initramfs-tools/hooks/dropbear",
});

export const KEYS = {
  passphrase: SECRET,
  hex: "0123456789abcdef".repeat(4),
  raw: "raw\0key\nwith all sorts of bytes\n",
};

type Format = keyof typeof KEYS;

/** rpool/ROOT is the root, with a key in the first format. Each further one protects a child. */
export async function pool(formats: Format[], suite: Suite = "trixie") {
  const create = (format: Format, name: string) => {
    const key = KEYS[format].replaceAll("\0", "\\000").replaceAll("\n", "\\n");
    const cost = format === "passphrase" ? "-o pbkdf2iters=100000" : "";
    return `printf '${key}' | zfs create -u -o encryption=on -o keyformat=${format} ${cost} ${name}`;
  };
  const [first, ...others] = formats;
  const script = [
    "modprobe zfs; zpool create -m none rpool /dev/vdb",
    create(first, "-o mountpoint=/ -o canmount=noauto rpool/ROOT"),
    ...others.map((format) => create(format, `rpool/ROOT/${format}`)),
    "mkdir /from /to; modprobe ext4; mount -t ext4 -o ro /dev/vda /from; mount -t zfs -o zfsutil rpool/ROOT /to",
    `cp -a /from/* /to; mkdir -p ${formats.map((format) => `/to/${format}`).join(" ")}; umount /to`,
    "zpool set bootfs=rpool/ROOT rpool; zpool export rpool",
  ];
  return (await makeDisks(zfsGuest(suite), 1, script.join("\n")))[0];
}

/** The section that our `enroll` makes for these volumes. */
export async function bundle(lab: Lab, volumes: Record<string, string>) {
  const host = await lab.client({ plugged: false });
  const args = ["enroll", "--name=client"];
  for (const [index, [name, key]] of Object.entries(volumes).entries()) {
    await host.write(`/tmp/${index}`, key);
    args.push(`--volume=${name}=/tmp/${index}`);
  }
  return host.unlock(args).text();
}
