#!/bin/bash
# The dracut module: mandos-unlock as a systemd password agent.
# shellcheck disable=SC2154 # dracut sets moddir, initdir, outfile and systemdsystemunitdir

check() {
	# The agent is started by systemd, and answers only systemd's questions.
	require_binaries "$systemdutildir/systemd" || return 1
	return 0
}

depends() {
	echo systemd kernel-network-modules
}

installkernel() {
	local module
	for module in /sys/class/net/*/device/driver/module; do
		[[ ! -e $module ]] || hostonly='' instmods "$(basename "$(readlink -f "$module")")"
	done
}

install() {
	local binary=@PREFIX@/sbin/mandos-unlock share=@PREFIX@/share/mandos-unlock
	local wanted kind first second
	# shellcheck source=initramfs-tools/lib/functions
	. "$share/initramfs/functions"
	mandos_can_run "$binary" "this image will ask for the passphrase" || return 0
	# A bad setting or key fails the build here, which leaves the previous image in place.
	wanted=$("$binary" --internal-image "$initdir") || exit 1
	[[ -e $initdir$MANDOS_SETTINGS ]] || return 0

	# dracut writes into an existing image, which would keep its mode although it now holds keys.
	[[ ! -f $outfile ]] || chmod 600 "$outfile"
	# Stripping would cut the program out of the binary.
	# shellcheck disable=SC2034
	do_strip=no
	inst_binary "$binary" "$MANDOS_BINARY"
	inst_multiple grep tr mkdir rm cat sed sleep timeout
	inst_multiple -o cryptsetup blkid ip
	while IFS=$'\t' read -r kind first second; do
		case $kind in
		libraries) inst "$first" ;;
		program) inst "$first" "$second" ;;
		module)
			hostonly='' instmods "$first"
			mkdir -p "$initdir/etc/modules-load.d" "$initdir/etc/modprobe.d"
			echo "$first" >>"$initdir/etc/modules-load.d/mandos-unlock.conf"
			[[ -z $second ]] || echo "options $first $second" >>"$initdir/etc/modprobe.d/mandos-unlock.conf"
			;;
		esac
	done <<<"$wanted"

	inst_simple "$share/initramfs/functions" /usr/lib/mandos-unlock/functions
	inst_script "$moddir/start-agent" /usr/lib/mandos-unlock/start-agent
	inst_hook cmdline 20 "$moddir/parse-wait.sh"
	inst_simple "$moddir/mandos-unlock-agent.service" "$systemdsystemunitdir/mandos-unlock-agent.service"
	$SYSTEMCTL -q --root "$initdir" add-wants sysinit.target mandos-unlock-agent.service
	# The root device cannot appear before a server does, which may take longer than 90 s. A disk
	# that is really missing still leads to the rescue shell, by dracut's own rd.retry.
	mkdir -p "$initdir/etc/systemd/system.conf.d"
	printf '[Manager]\nDefaultDeviceTimeoutSec=infinity\n' >"$initdir/etc/systemd/system.conf.d/mandos-unlock.conf"
}
