#!/bin/sh
# Installs or removes the client. Keys and edited settings are never touched.
# Usage: [PREFIX=/usr/local] [DESTDIR=] [BINARY=dist/mandos-unlock] install.sh install|uninstall
set -eu

binary=${BINARY:-dist/mandos-unlock}
# shellcheck source=scripts/install-files.sh
. scripts/install-files.sh
share=$prefix/share/mandos-unlock

# initramfs-tools and dracut read fixed places. Any other prefix stays self-contained.
etc=$prefix/etc
initramfs=$prefix/share/initramfs-tools
initramfs_conf=$initramfs/conf-hooks.d
dracut=$prefix/lib/dracut/modules.d/90mandos-unlock
case $prefix in
/usr) etc=/etc ;;
/usr/local)
	etc=/etc
	initramfs=/etc/initramfs-tools
	initramfs_conf=$initramfs/conf.d
	dracut=/usr/lib/dracut/modules.d/90mandos-unlock
	;;
*) [ "$action" != install ] || echo "With PREFIX=$prefix, link the files in $initramfs or $dracut into place yourself." >&2 ;;
esac

# Warns unless one of the files from $3 on exists: $1 is the package, and $2 what fails without it.
expect_package() {
	package=$1 consequence=$2
	shift 2
	for path; do
		[ ! -e "$path" ] || return 0
	done
	echo "mandos-unlock: $package is not installed, so $consequence; run 'apt install $package'" >&2
}

# What the Debian package depends on.
report_missing_packages() {
	asks="the boot will ask for the passphrase"
	if [ -x /usr/bin/dracut ] && [ ! -x /usr/sbin/update-initramfs ]; then
		expect_package systemd "$asks" /lib/systemd/systemd
		expect_package systemd-cryptsetup "no LUKS volume is unlocked" /lib/systemd/systemd-cryptsetup
	else
		expect_package initramfs-tools "nothing builds an image" /usr/sbin/update-initramfs
		expect_package busybox "$asks" /bin/busybox /usr/lib/initramfs-tools/bin/busybox
	fi
	expect_package cryptsetup-bin "no LUKS key can be enrolled or tested" /sbin/cryptsetup /usr/sbin/cryptsetup
	expect_package iproute2 "the settings bond, vlan and bridge cannot work" /sbin/ip /bin/ip
}

if [ "$action" = uninstall ]; then
	initramfs-tools/hooks/mandos-keyscript may-remove "$prefix/sbin/mandos-unlock" "$destdir"
	if [ -z "$destdir" ] && [ -d /run/systemd/system ] && [ "$etc" = /etc ] &&
		[ ! -e /var/lib/dpkg/info/mandos-unlock.list ]; then
		systemctl --quiet disable --now mandos-unlock-check.timer mandos-unlock-disks.path || true
	fi
fi

file 755 "$binary" "$prefix/sbin/mandos-unlock"
into "$share/initramfs" initramfs-tools/lib/*
into "$share/network-hooks" hooks/network/*
into "$share" hooks/zfs-load-key
file 644 initramfs-tools/conf "$initramfs_conf/zz-mandos-unlock"
into "$initramfs/hooks" initramfs-tools/hooks/*
for stage in init-premount local-block local-premount init-bottom panic; do
	into "$initramfs/scripts/$stage" "initramfs-tools/scripts/$stage"/*
done
into "$dracut" dracut/*
into "$prefix/lib/systemd/system" packaging/systemd/mandos-unlock-check.* packaging/systemd/mandos-unlock-disks.*
into "$prefix/share/man/man8" packaging/mandos-unlock.8
file 644 packaging/completion/mandos-unlock.bash "$prefix/share/bash-completion/completions/mandos-unlock"
if [ "$prefix" = /usr ]; then zsh=vendor-completions; else zsh=site-functions; fi
file 644 packaging/completion/mandos-unlock.zsh "$prefix/share/zsh/$zsh/_mandos-unlock"
into "$prefix/share/doc/mandos-unlock" README.md LICENSE THIRD-PARTY.md
into "$prefix/share/doc/mandos-unlock/docs" docs/*.md

settings=$etc/mandos-unlock/mandos-unlock.conf
if [ "$action" = install ]; then
	install -d "$destdir$etc/mandos-unlock/network-hooks.d"
	[ -e "$destdir$settings" ] || file 644 packaging/mandos-unlock.conf "$settings"
	[ -n "$destdir" ] || report_missing_packages
else
	! cmp -s packaging/mandos-unlock.conf "$destdir$settings" || rm "$destdir$settings"
	for directory in "$share" "$dracut" "$prefix/share/doc/mandos-unlock" "$etc/mandos-unlock"; do
		[ ! -d "$destdir$directory" ] || find "$destdir$directory" -type d -empty -delete
	done
	[ -n "$destdir" ] ||
		echo "mandos-unlock: the images keep the program and its keys until you run 'update-initramfs -u -k all' or 'dracut --force --regenerate-all'"
fi
