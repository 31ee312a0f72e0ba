#!/bin/sh
# A boot script that shows on the console how the worker is confined.
[ "${1:-}" != prereqs ] || exit 0

until status=$(grep -ls '^Seccomp:.2' /proc/[0-9]*/status | xargs -r grep -l '^Name:.mandos-unlock') &&
	[ -n "$status" ]; do
	sleep 1
done && echo "WORKER on $(uname -m): $(grep -E '^(Uid|CapEff|NoNewPrivs|Seccomp):' "$status" | xargs)" &
