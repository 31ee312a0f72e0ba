# shellcheck shell=sh
# Shared by the bond, VLAN and bridge hooks. Each reads one link a line from KIND.links beside it,
# and notes what it changed, so that "stop" undoes that and nothing else.

notes=/run/mandos-unlock-links

exists() {
	[ -e "/sys/class/net/$1" ]
}

is_up() {
	read -r flags <"/sys/class/net/$1/flags" && [ $((flags & 1)) -eq 1 ]
}

# Notes the command that undoes a change.
note() {
	mkdir -p "$notes"
	echo "$*" >>"$notes/$kind"
}

raise() {
	is_up "$1" && return 0
	ip link set dev "$1" up && note set dev "$1" down
}

# Makes the link $1, with the other arguments for ip(8). Fails if it is someone else's.
create() {
	name=$1
	shift
	exists "$name" && return 1
	ip link add "$@" || return 1
	note delete dev "$name"
	# The setting ends with the link, whose address comes from our own MAC.
	echo 0 2>/dev/null >"/proc/sys/net/ipv6/conf/$name/accept_dad"
	return 0
}

# Runs the function $1 for each of the links that follow, as soon as it exists. Waiting for ever is
# safe: mandos-unlock goes on without a slow hook, and ends it before "stop".
as_each_appears() {
	action=$1
	shift
	while [ $# -gt 0 ]; do
		absent=
		for link; do
			if exists "$link"; then "$action" "$link"; else absent="$absent $link"; fi
		done
		# shellcheck disable=SC2086 # names have no spaces
		set -- $absent
		[ $# -eq 0 ] || sleep 0.2
	done
}

# True when one of our links has been given an address, as for a root on iSCSI. Then it stays,
# with all that it may rest on.
is_relied_on() {
	sed -n 's/^delete dev //p' "$notes"/* | while read -r name; do
		ip -o address show dev "$name" 2>/dev/null
	done | grep 'scope global' | grep -qv 'inet6.* dynamic'
}

undo() {
	[ -e "$notes/$kind" ] && ! is_relied_on || return 0
	# The last change is undone first.
	sed '1!G;h;$!d' "$notes/$kind" | while read -r command; do
		# shellcheck disable=SC2086
		ip link $command 2>/dev/null
	done
	rm -f "$notes/$kind"
	rmdir "$notes" 2>/dev/null
	return 0
}

# The body of a hook: $1 is the mode, $2 its kind, $3 its kernel module. It calls start_link.
run_hook() {
	kind=$2
	case $1 in
	start)
		while read -r line; do
			# shellcheck disable=SC2086 # the settings allow only plain words
			start_link $line </dev/null &
		done <"$MANDOSNETHOOKDIR/$kind.links"
		wait
		;;
	stop) undo ;;
	files) command -v ip ;;
	modules) echo "$3" ;;
	esac
}
