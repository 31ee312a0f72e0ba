#!/bin/bash
# The dracut module: mandos-unlock as a systemd password agent.
# shellcheck disable=SC2154 # dracut sets moddir, initdir, outfile and systemdsystemunitdir

# Says that the module stays out, for the cause $1 and with the remedy $2. Kernel upgrades run dracut
# with --quiet, which would hide its own warning.
mandos_stay_out() {
	echo "mandos-unlock: $1, so this image will ask for the passphrase; $2, and build it again" >&2
}

check() {
	local file
	# The agent is started by systemd, and answers only systemd's questions.
	if ! require_binaries "$systemdutildir/systemd"; then
		mandos_stay_out "our dracut module needs systemd" "run 'apt install systemd systemd-cryptsetup'"
		return 1
	fi
	for file in @PREFIX@/share/mandos-unlock/initramfs/{functions,rehearse,waiting} \
		"$moddir"/{start-agent,watch-disks,parse-wait.sh,shut-tpm.sh,mandos-unlock-{agent,watch}.service}; do
		[[ -s $file ]] && continue
		mandos_stay_out "$file is missing" "reinstall mandos-unlock"
		return 1
	done
	return 0
}

depends() {
	echo dracut-systemd systemd
}

installkernel() {
	local module
	# dracut's own module for these is in dracut-network, of which we need nothing else.
	instmods '=drivers/net/'{ethernet,usb,phy,mdio,pcs,hyperv,vmxnet3} virtio_net xen-netfront
	hostonly='' instmods ipv6
	for module in /sys/class/net/*/device/driver/module; do
		[[ ! -e $module ]] || hostonly='' instmods "$(basename "$(readlink -f "$module")")"
	done
}

install() {
	local binary=@PREFIX@/sbin/mandos-unlock share=@PREFIX@/share/mandos-unlock
	local wanted kind first second unit
	# shellcheck source=initramfs-tools/lib/functions
	. "$share/initramfs/functions"
	mandos_can_run "$binary" "this image will ask for the passphrase" || return 0
	if [[ $("$binary" --version 2>/dev/null) != "mandos-unlock "* ]]; then
		mandos_stay_out "$binary does not run" "reinstall mandos-unlock"
		return 0
	fi
	if ! wanted=$("$binary" --internal-image "$initdir"); then
		# A failed build leaves the previous image in place, if there is one.
		mandos_is_first_image "$outfile" || exit 1
		mandos_stay_out "this kernel has no earlier image to keep" "mend that fault"
		return 0
	fi
	[[ -e $initdir$MANDOS_SETTINGS ]] || return 0

	# dracut writes into an existing image, which would keep its mode although it now holds keys.
	[[ ! -f $outfile ]] || chmod 600 "$outfile"
	# Stripping would cut the program out of the binary.
	# shellcheck disable=SC2034
	do_strip=no
	inst_binary "$binary" "$MANDOS_BINARY"
	inst_multiple grep tr mkdir rm cat sed sleep timeout
	inst_multiple -o cryptsetup blkid ip
	if dracut_module_included crypt && ! find_binary cryptsetup >/dev/null; then
		mandos_say "cryptsetup is not installed, so this image cannot test a LUKS key; run 'apt install cryptsetup-bin', and build it again"
	fi
	while IFS=$'\t' read -r kind first second; do
		case $kind in
		libraries) inst "$first" ;;
		program) inst "$first" "$second" ;;
		driver) hostonly='' instmods "$first" ;;
		module)
			hostonly='' instmods "$first"
			mkdir -p "$initdir/etc/modules-load.d" "$initdir/etc/modprobe.d"
			echo "$first" >>"$initdir/etc/modules-load.d/mandos-unlock.conf"
			[[ -z $second ]] || echo "options $first $second" >>"$initdir/etc/modprobe.d/mandos-unlock.conf"
			;;
		esac
	done <<<"$wanted"

	inst_simple "$share/initramfs/functions" /usr/lib/mandos-unlock/functions
	inst_simple "$share/initramfs/waiting" /usr/lib/mandos-unlock/waiting
	inst_script "$share/initramfs/rehearse" /usr/lib/mandos-unlock/rehearse
	inst_script "$moddir/start-agent" /usr/lib/mandos-unlock/start-agent
	inst_script "$moddir/watch-disks" /usr/lib/mandos-unlock/watch-disks
	inst_hook cmdline 20 "$moddir/parse-wait.sh"
	if grep -q MANDOS_SHUTS_TPM "$initdir/etc/mandos-unlock/boot.sh"; then
		inst_hook emergency 00 "$moddir/shut-tpm.sh"
		inst_hook cleanup 00 "$moddir/shut-tpm.sh"
	fi
	for unit in mandos-unlock-{agent,watch}.service; do
		inst_simple "$moddir/$unit" "$systemdsystemunitdir/$unit"
		$SYSTEMCTL -q --root "$initdir" add-wants sysinit.target "$unit"
	done
	# The root device cannot appear before a server does, which may take longer than 90 s. dracut's
	# own rd.retry and watch-disks end the wait for a disk that is really missing.
	mkdir -p "$initdir/etc/systemd/system.conf.d"
	printf '[Manager]\nDefaultDeviceTimeoutSec=infinity\n' >"$initdir/etc/systemd/system.conf.d/mandos-unlock.conf"
}
