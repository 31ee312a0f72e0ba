#!/bin/sh
# Builds the Debian roots that test/rig/roots.list gives for a set of tests, two at a time.
# Usage: roots.sh SET
set -eu

list=$(awk -v set="$1" '("," $1 ",") ~ ("," set ",") { $1 = ""; print }' test/rig/roots.list)
[ -n "$list" ] || {
	echo "roots.sh: test/rig/roots.list has no set '$1'" >&2
	exit 2
}
# shellcheck disable=SC2016 # the inner shell expands these
echo "$list" | awk -v all="$(echo "$list" | wc -l)" '{ print NR "/" all, $0 }' |
	xargs -L 1 -P 2 sh -c 'PROGRESS="[$0] " scripts/debian-root.sh "$@" >/dev/null || exit 255'
