#!/bin/sh
# Prints the layers of a cached Debian root, top first, as overlayfs takes them in lowerdir=.
# What is missing is built first. Each further argument is a layer of packages, split by commas.
# A layer that starts with "debs:" is not installed, but left in /var/cache/debs with what it needs.
# The kind arm64 is a guest without layers, whose programs must be able to run here.
# test/arm64/emulation.ts sees to that.
# Usage: debian-root.sh peer|guest|arm64 bookworm|trixie [PACKAGES...]
set -eu

kind=$1
suite=$2
shift 2
cache=${MANDOS_UNLOCK_CACHE:-/var/cache/mandos-unlock-test}

arch=amd64
case $kind in
peer)
	packages=mandos,mandos-client,avahi-daemon,avahi-utils,dbus,gnupg,gnutls-bin,openssl
	packages=$packages,iproute2,openssh-client,cryptsetup-bin,procps
	;;
guest | arm64)
	# Emulated, the kernel's own initramfs would take minutes to build.
	[ "$kind" = guest ] || export arch=arm64 INITRD=No
	packages=linux-image-cloud-$arch,initramfs-tools,cryptsetup,cryptsetup-initramfs
	packages=$packages,busybox,zstd,iproute2,procps,e2fsprogs
	;;
*)
	echo "debian-root.sh: '$kind' is not peer, guest or arm64" >&2
	exit 2
	;;
esac

# Private namespaces keep an interrupted build from leaving mounts or daemons behind.
isolated() {
	unshare --mount --pid --fork --kill-child --mount-proc "$@"
}

# shellcheck disable=SC2016 # mmdebstrap's hooks expand $1 themselves
build_base() {
	isolated mmdebstrap --quiet --variant=apt --components=main,contrib --include="$packages" \
		--architectures="$arch" --skip=check/qemu \
		--dpkgopt=force-unsafe-io --dpkgopt=force-confold \
		--dpkgopt='path-exclude=/usr/share/locale/*' \
		--setup-hook='mkdir -p "$1/etc/initramfs-tools" "$1/etc/keys/mandos"' \
		--essential-hook='echo update_initramfs=no >"$1/etc/initramfs-tools/update-initramfs.conf"' \
		"$suite" "$1"
}

# shellcheck disable=SC2016 # the inner shell expands these
build_layer() {
	scratch=$(mktemp -d "$cache/scratch.XXXXXX")
	mkdir "$1" "$scratch/work" "$scratch/root"
	flags=
	case $packages in debs:*)
		mkdir -p "$1/var/cache/debs/partial"
		flags='--download-only --reinstall -o Dir::Cache::Archives=/var/cache/debs'
		;;
	esac
	isolated sh -ec '
		mount -t overlay overlay -o "lowerdir=$1,upperdir=$2,workdir=$3/work" "$3/root"
		cd "$3/root"
		mount -t proc proc proc
		mount --rbind /dev dev
		cp /etc/resolv.conf /etc/hosts etc/
		printf "#!/bin/sh\nexit 101\n" >usr/sbin/policy-rc.d
		chmod +x usr/sbin/policy-rc.d
		export DEBIAN_FRONTEND=noninteractive INITRD=No
		chroot . apt-get -qq update
		chroot . apt-get -qq install --no-install-recommends $4 >"$3/log" 2>&1 || {
			tail -n 40 "$3/log"
			exit 1
		}
		rm -rf var/lib/apt/lists/*_* var/cache/apt/*.bin var/cache/apt/archives/*.deb
	' sh "$layers" "$1" "$scratch" "$flags $(echo "${packages#debs:}" | tr , ' ')"
	rm -rf --one-file-system "$scratch"
}

# Builds the directory $1 with the function $2, unless it exists. Others wait for the lock.
ensure() {
	(
		flock 9
		[ ! -d "$1" ] || exit 0
		echo "${PROGRESS:-}Building $1 with $packages"
		rm -rf --one-file-system "$1.new"
		"$2" "$1.new"
		mv "$1.new" "$1"
	) 9>"$1.lock" >&2
}

mkdir -p "$cache"
layers=$cache/$kind-$suite-$(echo "$packages" | cksum | cut -d' ' -f1)
ensure "$layers" build_base
for packages; do
	layer=$cache/layer-$suite-$(echo "$layers $packages" | cksum | cut -d' ' -f1)
	ensure "$layer" build_layer
	layers=$layer:$layers
done
echo "$layers"
