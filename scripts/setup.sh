#!/bin/sh
# Installs the Debian packages that the tests run on the host. None of them starts a service.
# Usage: setup.sh PACKAGE...
set -eu

missing=
for package; do
	[ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
		missing="$missing $package"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" -ne 0 ]; then
	echo "Run this as root, or first: apt-get install$missing" >&2
	exit 1
fi
apt-get -qq update
# shellcheck disable=SC2086 # a list of names
DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends $missing >/dev/null
