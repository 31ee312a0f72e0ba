#!/bin/sh
# Neither a rescue shell nor the real root must get at sealed keys.
(
	# shellcheck source=initramfs-tools/lib/functions
	. /usr/lib/mandos-unlock/functions
	mandos_give_up_keys
)
