#!/bin/sh
# Passes mandos=wait: on to dracut's own wait for devices, which is 180 s unless rd.retry is set.
(
	# shellcheck source=initramfs-tools/lib/functions
	. /usr/lib/mandos-unlock/functions
	mandos_read_options
	if [ "$MANDOS_WAIT" -gt 180 ]; then
		mkdir -p /etc/cmdline.d
		echo "rd.retry=$MANDOS_WAIT" >/etc/cmdline.d/20-mandos-unlock.conf
	fi
)
