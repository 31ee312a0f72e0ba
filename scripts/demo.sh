#!/bin/sh
# `make demo`: our server and our client on the loopback. It needs no root and changes no link.
set -eu

dist=$(cd "$(dirname "$0")/../dist" && pwd)
work=$(mktemp -d)
server=
trap '[ -z "$server" ] || { kill "$server"; wait "$server"; } || true; rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
cd "$work"

echo "1. Making keys for a client."
"$dist/mandos-unlock" keygen --dir keys --name demo

echo "2. Enrolling a secret in the server's clients.conf."
printf '[DEFAULT]\nchecker = true\n' >clients.conf
printf 'correct horse battery staple' |
	"$dist/mandos-unlock" enroll --dir keys --name demo --no-ssh --passfile - >>clients.conf

echo "3. Starting the server."
: >log
"$dist/mandos-unlock-server" --foreground --no-dbus --no-zeroconf --address 127.0.0.1 \
	--configdir "$work" --statedir "$work/state" 2>log &
server=$!
until port=$(sed -n 's/.*listening on .* port //p' log) && [ -n "$port" ]; do
	kill -0 "$server" 2>/dev/null || {
		cat log >&2
		exit 1
	}
	sleep 0.05
done

echo "4. Fetching the secret from 127.0.0.1:$port."
secret=$("$dist/mandos-unlock" --config /dev/null --keydir keys --interface none \
	--connect "127.0.0.1:$port" --timeout 30 --debug)
echo "The secret on stdout: $secret"
