#!/bin/sh
# /sbin/init of the test guests' real root: reports what the initramfs left behind, then is a shell.
export PATH=/bin
busybox mount -t proc proc /proc 2>/dev/null
busybox mount -t sysfs sysfs /sys 2>/dev/null
read -r uptime _ </proc/uptime
echo "REAL ROOT after $uptime s"
busybox dmesg -n 1
busybox stty -echo
PS1='' exec sh
