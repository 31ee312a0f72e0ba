#!/bin/sh
# Installs or removes the server. Its configuration and state are never touched.
# Usage: [PREFIX=/usr/local] [DESTDIR=] [BINARY=dist/mandos-unlock-server] install-server.sh install|uninstall
set -eu

name=mandos-unlock-server
from=packaging/server
binary=${BINARY:-dist/$name}
# shellcheck source=scripts/install-files.sh
. scripts/install-files.sh

units=$prefix/lib/systemd/system
# The bus does not look below /usr/local.
if [ "$prefix" = /usr/local ]; then bus=/etc; else bus=$prefix/share; fi

file 755 "$binary" "$prefix/sbin/$name"
into "$units" "$from/$name.service" "$from/$name.socket"
file 644 "$from/mandos.service.conf" "$units/mandos.service.d/$name.conf"
file 644 "$from/$name.dbus.conf" "$bus/dbus-1/system.d/$name.conf"
into "$prefix/share/man/man8" "$from/$name.8"
into "$prefix/share/doc/$name" docs/server.md docs/server-reference.md

# With this directory, a new server starts without a clients.conf.
if [ "$action" = install ]; then
	case $prefix in /usr | /usr/local) mkdir -p "$destdir/etc/mandos/clients.d" ;; esac
else
	rmdir "$destdir/etc/mandos/clients.d" "$destdir$units/mandos.service.d" "$destdir$prefix/share/doc/$name" 2>/dev/null || true
fi
