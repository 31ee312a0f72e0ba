#!/bin/sh
# The first process of a test host: mounts a throw-away copy of a Debian root and waits in it.
# Usage, in new namespaces: enter-root.sh LAYERS SCRATCH LAB PROJECT SHARED
set -eu

mount -t tmpfs tmpfs "$2"
cd "$2"
mkdir upper work root
mount -t overlay overlay -o "lowerdir=$1,upperdir=$2/upper,workdir=$2/work" root
cd root

mount -t proc proc proc
mount -t sysfs sysfs sys
mount -t tmpfs -o mode=755 tmpfs run
mount -t tmpfs -o mode=755 tmpfs dev
cp -a /dev/null /dev/zero /dev/random /dev/urandom /dev/tty /dev/full dev/
mkdir dev/pts dev/shm lab project shared
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
ln -s fd/1 dev/stdout
ln -s fd/2 dev/stderr
mount --bind "$3" lab
mount --bind -o ro "$4" project
mount --bind "$5" shared

# The console log level belongs to the whole machine, so the host gets a stand-in.
printf '7\t4\t1\t7\n' >../printk
mount --bind ../printk proc/sys/kernel/printk

# Debian's mandos-client made these when it was installed.
rm -f etc/keys/mandos/*
: >etc/resolv.conf
printf '127.0.0.1 localhost\n::1 localhost\n127.0.1.1 %s\n' "$(hostname)" >etc/hosts
ip link set lo up

# The shell reaps orphans. When the test's pipe closes, all in the namespace ends with it.
exec chroot . sh -c 'echo ready; cat'
