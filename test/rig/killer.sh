#!/bin/sh
# Stands first in PATH as cryptsetup, ssh and update-initramfs. It kills its caller just before and
# just after each step that changes something, once each, and notes that in /root/kills.

name=${0##*/}
real=$(PATH=/usr/sbin:/usr/bin command -v "$name")
case "$name $*" in
"cryptsetup luksAddKey"* | "cryptsetup config"* | "cryptsetup luksKillSlot"*) step=$1 ;;
"cryptsetup token"*) step=token-$2 ;;
cryptsetup*) exec "$real" "$@" ;;
ssh*) step=ssh-$(echo "$*" | grep -o '@[^ ]*') ;;
*) step=$name ;;
esac

is_first() {
	! grep -qsxF "$1 $step" /root/kills && echo "$1 $step" >>/root/kills
}

if is_first before; then
	kill -KILL "$PPID"
	exit 1
fi
# The builder outlives its caller.
if [ "$step" = update-initramfs ] && is_first during; then
	kill -KILL "$PPID"
fi
"$real" "$@"
status=$?
if [ "$step" != update-initramfs ] && is_first after; then
	kill -KILL "$PPID"
fi
exit "$status"
