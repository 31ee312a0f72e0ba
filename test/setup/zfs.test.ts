/** `setup` on a real encrypted ZFS root. */
import { boot, bootTest, expect, SECRET } from "../boot/rig";
import { bundle, KEYS, pool, zfsGuest } from "../boot/zfs-rig";

const ROOT = "root=ZFS=rpool/ROOT";
/** The pool holds only busybox, so it borrows the image's programs and keys, and builds no image. */
const BORROW = [
  "mount -o remount,rw /root; mkdir -p /root/usr /root/conf/conf.d /root/var/lib /root/lib",
  "for name in usr dev proc sys run conf/conf.d; do mount --rbind /$name /root/$name; done",
  "mount --bind /usr/lib /root/lib; mount --bind /usr/lib64 /root/lib64",
  "echo '#!/bin/sh' >/usr/sbin/update-initramfs; chmod +x /usr/sbin/update-initramfs; stty -echo",
];

bootTest("zfs: setup finds the encryption roots, and its section boots them", async (lab) => {
  const options = { ...zfsGuest(), disks: [pool(["passphrase", "hex"])] };
  const opener = await lab.server({
    clients: [bundle(lab, { "rpool/ROOT": SECRET, "rpool/ROOT/hex": KEYS.hex })],
  });
  const first = await boot(lab, { ...options, append: `${ROOT} break=bottom` });
  await first.sees("(initramfs)");
  await opener.stop();
  for (const line of BORROW) await first.sh(line);
  await first.sh(`printf %s '${SECRET}' >/run/one; echo ${KEYS.hex} >/run/two`);
  const setup = "chroot /root /usr/sbin/mandos-unlock setup --yes --name client";
  expect(await first.sh(`! ${setup} -F /run/one`)).toContain("does not open rpool/ROOT/hex");
  expect(await first.sh(`! ${setup} --rotate`)).toContain("zfs change-key");
  const section = await first.sh(`${setup} -F /run/one -F /run/two --output - 2>/run/log`);
  expect(await first.sh("cat /run/log")).toContain(
    "enrol the passphrase of ZFS encryption root rpool/ROOT itself",
  );
  await first.stop();

  await opener.start({ clients: [section] });
  const machine = await boot(lab, { ...options, append: ROOT });
  await machine.reachesRoot();
  expect(machine.unlocked).toEqual(["rpool/ROOT", "rpool/ROOT/hex"]);
});
