#!/bin/sh
# Lays out the files of the server's package below STAGE.
# Usage: stage.sh STAGE
set -eu

usr=$1/usr
from=packaging/server
name=mandos-unlock-server
umask 022

install -D -m 755 "dist/$name" "$usr/sbin/$name"
install -D -m 644 -t "$usr/lib/systemd/system" "$from/$name.service" "$from/$name.socket"
install -D -m 644 "$from/$name.dbus.conf" "$usr/share/dbus-1/system.d/$name.conf"
install -D -m 644 -t "$usr/share/man/man8" "$from/$name.8"
install -D -m 644 -t "$usr/share/doc/$name" docs/server.md
