#!/bin/sh
# Neither a rescue shell nor the real root must be able to unseal the keys.
(
	# shellcheck source=initramfs-tools/lib/functions
	. /usr/lib/mandos-unlock/functions
	mandos_shut_tpm
)
