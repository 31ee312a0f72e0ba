#!/bin/sh
# Installs our package in a throw-away arm64 root, and leaves a kernel, an initramfs and a root file
# system in OUT. Usage, in new namespaces: make-image.sh LAYERS OUT DEB KEYS
set -eu

here=$(dirname "$0")
out=$2
mkdir "$out/scratch"
mount -t tmpfs tmpfs "$out/scratch"
cd "$out/scratch"
mkdir upper work root
mount -t overlay overlay -o "userxattr,lowerdir=$1,upperdir=$PWD/upper,workdir=$PWD/work" root
cd root
mount -t proc proc proc
mount -t sysfs sysfs sys
mount --rbind /dev dev

cp "$3" tmp/ours.deb
chroot . dpkg --no-triggers -i /tmp/ours.deb
cp -p "$4"/*key* etc/mandos-unlock/keys/
echo 'root LABEL=vault none luks,initramfs' >etc/crypttab
printf '%s\n' MODULES=list COMPRESS=zstd COMPRESSLEVEL=1 RESUME=none FSTYPE=ext4 >etc/initramfs-tools/conf.d/test
printf '%s\n' virtio_pci virtio_blk virtio-rng ext4 xts ecb >>etc/initramfs-tools/modules
install -m 755 "$here/watch-worker.sh" etc/initramfs-tools/scripts/init-premount/watch-worker
chroot . mkinitramfs -o /tmp/image "$(ls lib/modules)"
cp boot/vmlinuz-* "$out/kernel"
cp tmp/image "$out/image"

# shellcheck disable=SC2016 # the inner shell expands these
chroot . sh -ec 'mkdir /tree; cd /tree; mkdir -p bin sbin dev proc sys run tmp etc
	cp --parents -L $(ldd /bin/busybox | grep -o "/[^ ]*") .; cp /bin/busybox bin/
	for name in $(busybox --list); do [ -e bin/$name ] || ln -s busybox bin/$name; done'
install -m 755 "$here/../rig/guest-init.sh" tree/sbin/init
mkfs.ext4 -q -L root -d tree "$out/root" 16M
