#!/bin/sh
# Builds the packages of the last commit twice, in unlike surroundings, and compares them.
# Usage: reproducible.sh [TARGET...], by default "deb"
set -eu

[ $# -gt 0 ] || set -- deb
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
first=$scratch/first
second=$scratch/another/place

(umask 022 && git clone -q . "$first" && TZ=UTC LC_ALL=C make -s -C "$first" "$@")
(umask 077 && git clone -q . "$second" && TZ=Pacific/Chatham LC_ALL=C.UTF-8 make -s -C "$second" "$@")

status=0
for file in $(cd "$first" && find dist -type f -name 'mandos-unlock*' | sort); do
	if cmp "$first/$file" "$second/$file"; then
		echo "the same: $file"
	else
		status=1
	fi
done
exit "$status"
