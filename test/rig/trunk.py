"""Joins eth0, where frames carry the VLAN tag of argv[1], to eth1, where they carry none.

The lab's kernel may lack VLANs. Taps are used because they see frames with finished checksums.
"""

import fcntl, os, select, stat, struct, subprocess, sys

TAG = struct.pack("!HH", 0x8100, int(sys.argv[1]))
os.mknod("/dev/tun", stat.S_IFCHR | 0o600, os.makedev(10, 200))


def tap_on(link):
    TUNSETIFF, TAP_WITHOUT_INFO = 0x400454CA, 0x1002
    tap = os.open("/dev/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", f"tap{link}".encode(), TAP_WITHOUT_INFO))
    commands = f"""link add name br{link} up type bridge mcast_snooping 0
        link set tap{link} master br{link} up
        link set {link} master br{link} up"""
    subprocess.run(["ip", "-batch", "-"], input=commands, text=True, check=True)
    return tap


tagged, plain = tap_on("eth0"), tap_on("eth1")
print("listening", flush=True)
while True:
    for tap in select.select([tagged, plain], [], [])[0]:
        frame = os.read(tap, 65536)
        if tap == plain:
            os.write(tagged, frame[:12] + TAG + frame[12:])
        elif frame[12:16] == TAG:
            os.write(plain, frame[:12] + frame[16:])
