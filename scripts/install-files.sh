# shellcheck shell=sh
# What the two install scripts share. Their first argument is "install" or "uninstall".

action=$1
prefix=${PREFIX:-/usr/local}
prefix=${prefix%/}
destdir=${DESTDIR:-}
umask 022

# Handles one file: its mode, source and target.
file() {
	target=$destdir$3
	partial=${target%/*}/.${target##*/}~
	if [ "$action" = uninstall ]; then
		rm -f "$target" "$partial"
		return
	fi
	# An image that is built after an interruption must not find half a file.
	install -D -m "$1" "$2" "$partial"
	if [ "$2" != "${binary:?}" ]; then
		sed -i "s|@PREFIX@|$(printf %s "$prefix" | sed 's/[|&\\]/\\&/g')|g" "$partial"
	fi
	mv -f "$partial" "$target"
}

# Handles files that keep their names: the target directory, then the sources.
into() {
	directory=$1
	shift
	for source; do
		if [ -x "$source" ]; then mode=755; else mode=644; fi
		file "$mode" "$source" "$directory/${source##*/}"
	done
}
