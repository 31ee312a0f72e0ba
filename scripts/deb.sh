#!/bin/sh
# Packs the files below STAGE into dist/NAME_VERSION_ARCH.deb, with the control files of CONTROL.
# Usage: deb.sh NAME ARCH STAGE CONTROL
set -eu

name=$1
arch=$2
stage=$3
control=$4
version=$(sed -n 's/^  "version": "\(.*\)",$/\1/p' package.json)
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH
umask 022

doc=$stage/usr/share/doc/$name
mkdir -p "$doc" "$stage/DEBIAN"
rm -f "$doc/LICENSE" "$doc/THIRD-PARTY.md"
{
	cat LICENSE
	echo
	cat THIRD-PARTY.md
} >"$doc/copyright"
printf '%s (%s) unstable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' "$name" "$version" "$version" \
	"$(sed -n 's/^Maintainer: //p' "$control/control")" "$(date -uR -d "@$SOURCE_DATE_EPOCH")" |
	gzip -9n >"$doc/changelog.gz"
find "$stage/usr/share/man" -type f ! -name '*.gz' -exec gzip -9n {} +

# As dpkg-gencontrol counts it. What `du` says depends on the file system.
size=$(find "$stage" -printf '%y %s\n' | awk '{ sum += $1 == "f" ? int(($2 + 1023) / 1024) : 1 } END { print sum }')
for source in "$control"/*; do
	case ${source##*/} in
	control) sed "s/@VERSION@/$version/; s/@ARCH@/$arch/; s/@SIZE@/$size/" "$source" >"$stage/DEBIAN/control" ;;
	lintian-overrides) install -D -m 644 "$source" "$stage/usr/share/lintian/overrides/$name" ;;
	pre* | post*)
		# A line "@INCLUDE FILE" stands for that file, which the script needs after the package is gone.
		awk '$1 != "@INCLUDE" { print; next } { while ((getline line <$2) > 0) print line }' "$source" \
			>"$stage/DEBIAN/${source##*/}"
		chmod 755 "$stage/DEBIAN/${source##*/}"
		;;
	*) install -m 644 "$source" "$stage/DEBIAN/" ;;
	esac
done
(cd "$stage" && find usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum >DEBIAN/md5sums)

dpkg-deb --root-owner-group -Zgzip -z6 --build "$stage" "dist/${name}_${version}_$arch.deb"
rm -rf "$stage"
