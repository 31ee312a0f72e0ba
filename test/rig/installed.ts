/** A disk as Debian 13's installer leaves it: GRUB, a plain /boot, and LVM inside LUKS2. */
import { cachedDisks, FAST_KDF } from "./disks";
import { STEADY_UDEV } from "./guest";
import { type Lab, withLab } from "./lab";
import { KERNEL_OPTIONS, Machine } from "./machine";
import { SECRET, SHARED } from "./paths";

export const ENCRYPTED = "/dev/vda5";
export const INSTALLED_PROMPT = "Please unlock disk vda5_crypt";
export const ROOT_OPTION = "root=/dev/mapper/debian--vg-root";
/** For one command in the guest. Building an image under emulation takes minutes. */
export const SLOW_MS = 900_000;

const LAYERS = ["grub-pc,lvm2,systemd-sysv,ifupdown,fdisk,openssh-client"];
const BOOT_UUID = "0b007000-1111-4222-8333-444444444444";
const LUKS_UUID = "c0ffee00-1111-4222-8333-444444444444";

const FILES = {
  "/etc/hostname": "debian",
  "/etc/fstab": `/dev/mapper/debian--vg-root / ext4 errors=remount-ro 0 1
UUID=${BOOT_UUID} /boot ext4 defaults 0 2
/dev/mapper/debian--vg-swap_1 none swap sw 0 0`,
  "/etc/crypttab": `vda5_crypt UUID=${LUKS_UUID} none luks,discard,x-initrd.attach`,
  "/etc/network/interfaces": `auto lo /en*=wired
iface lo inet loopback
iface wired inet static
  address 192.0.2.2/24`,
  "/etc/initramfs-tools/update-initramfs.conf": "update_initramfs=yes",
  "/etc/initramfs-tools/conf.d/resume": "RESUME=/dev/mapper/debian--vg-swap_1",
  "/etc/initramfs-tools/conf.d/quick": "COMPRESS=zstd\nCOMPRESSLEVEL=1",
  "/etc/default/grub.d/serial.cfg": `GRUB_TERMINAL=serial
GRUB_SERIAL_COMMAND="serial --speed=115200"
GRUB_TIMEOUT=1
GRUB_CMDLINE_LINUX_DEFAULT="${KERNEL_OPTIONS}"`,
  "/etc/console-shell": `stty -echo
dmesg -n 1
echo "REAL ROOT after $(cut -d' ' -f1 /proc/uptime) s"
PS1= exec sh`,
  "/etc/systemd/system/console-shell.service": `[Unit]
After=networking.service
[Service]
Type=idle
Environment=HOME=/root TERM=dumb
ExecStart=/bin/sh /etc/console-shell
StandardInput=tty
TTYPath=/dev/ttyS0
SendSIGHUP=yes
[Install]
WantedBy=multi-user.target`,
};

/** The first image is built where no root is encrypted, so it must be told of the volume. */
const CONFIGURE = `
  systemctl enable console-shell
  systemctl mask serial-getty@ttyS0 getty-static getty@tty1 timers.target ldconfig
  systemd-machine-id-setup; ${STEADY_UDEV}
  cp /etc/crypttab /tmp; sed -i 's/$/,initramfs/' /etc/crypttab
  version=$(ls /lib/modules); mkinitramfs -o /boot/initrd.img-$version $version
  mv /tmp/crypttab /etc
  echo MODULES=dep >/etc/initramfs-tools/conf.d/driver-policy
  cp /boot/vmlinuz-* /lab/kernel; cp /boot/initrd.img-* /lab/image`;

/**
 * Fills $disk without device-mapper: LVM only writes its metadata, and the root file system goes
 * where its volume starts. The loop device is marked to vanish when its last user has closed it.
 */
const LAY_OUT = `
  truncate -s 900M /lab/pv
  mknod /dev/loop-control c 10 237
  loop=$(losetup --find | cut -d' ' -f1); mknod $loop b 7 \${loop#/dev/loop}
  (
    losetup $loop /lab/pv; exec 9<$loop; losetup --detach $loop
    flags="--driverloaded n --devices $loop"
    vgcreate $flags debian-vg $loop
    lvcreate $flags -an -Zn -n root -L 832M debian-vg
    lvcreate $flags -an -Zn -n swap_1 -L 64M debian-vg
    exec 9<&-
  )
  truncate -s 64M /lab/swap; mkswap -q /lab/swap
  dd if=/lab/swap of=/lab/pv bs=1M seek=833 count=1 conv=notrunc

  rm -f $disk; truncate -s 1190M $disk
  printf '%s\\n' 1MiB,256MiB,83,* 257MiB,,5 258MiB,,83 | sfdisk -q $disk
  mkfs.ext4 -qF -U ${BOOT_UUID} -d /boot -E offset=1048576 $disk 256M
  rm -r /boot/*; mount --bind / /mnt
  mkfs.ext4 -qF -d /mnt -E offset=1048576,nodiscard /lab/pv 832M

  truncate -s +32M /lab/pv
  printf %s '${SECRET}' | cryptsetup reencrypt -q --encrypt --disable-locks --type luks2 \\
    --reduce-device-size 32M --resilience none ${FAST_KDF} --uuid ${LUKS_UUID} --key-file - /lab/pv
  dd if=/lab/pv of=$disk bs=1M seek=258 conv=notrunc,sparse`;

const INSTALL_GRUB =
  "export PATH=/usr/sbin:/usr/bin; mount /dev/vda1 /boot && grub-install /dev/vda && update-grub && umount /boot && mount -o remount,ro / && sync";

async function install(lab: Lab, path: string) {
  const host = await lab.host({ kind: "guest", suite: "trixie", layers: LAYERS, plugged: false });
  for (const [name, text] of Object.entries(FILES)) await host.write(name, `${text}\n`);
  await host.sh(`disk=${path.replace(SHARED, "/shared")}; ${CONFIGURE} ${LAY_OUT}`);
  const machine = await Machine.start(lab, `${lab.directory}/kernel`, `${lab.directory}/image`, {
    disks: [{ path, keep: true }],
    nics: [],
    append: `${ROOT_OPTION} rw init=/bin/sh`,
  });
  await machine.sees(INSTALLED_PROMPT);
  machine.type(SECRET);
  await machine.sees("job control turned off");
  await machine.sh(INSTALL_GRUB, SLOW_MS);
  await machine.stop();
}

/** SECRET opens it. Its system brings up the NIC, and has a root shell on the serial console. */
export async function installedDisk() {
  const recipe = [LAYERS, FILES, CONFIGURE, LAY_OUT, INSTALL_GRUB];
  return (await cachedDisks(recipe, 1, ([path]) => withLab((lab) => install(lab, path))))[0];
}
