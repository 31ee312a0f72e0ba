"""Watches or fakes mDNS on eth0, inside a lab host. It is Python for the raw socket.

watch                  prints the time and source port of each question for Mandos servers
announce NAME PORT     announces a service at our own address, five times a second
guess                  answers each question by unicast, with a wrong ID and then the right one
afar                   answers each question by unicast, from beyond the link and then from on it
brief PORT             answers the first question only, with a TTL of 2 s
terse NAME HOST PORT ADDRESS...
                       answers each question with one record to a packet, and nothing additional
chains                 sends packets of 9000 bytes, full of chained compression pointers
flood [answer]         announces false services from forged senders without pause; with
                       "answer", also in reply to each question
"""

import os, random, select, socket, struct, sys, time

LINK = socket.if_nametoindex("eth0")
GROUP = ("ff02::fb", 5353, 0, LINK)
IPV6_FREEBIND = 78
SERVICE = [b"_mandos", b"_tcp", b"local"]


def name(labels):
    return b"".join(bytes([len(label)]) + label for label in labels) + b"\0"


def record(labels, kind, data):
    ttl = 2 if sys.argv[1] == "brief" else 120
    return name(labels) + struct.pack("!HHIH", kind, 1, ttl, len(data)) + data


def questions_of(packet):
    """Names come with their ASCII letters in lower case, as RFC 6762 section 16 compares them."""
    at = 12
    for _ in range(0 if packet[2] & 0x80 else packet[5]):
        end = packet.index(0, at) + 1
        yield packet[at:end].lower(), packet[end + 1]
        at = end + 4


def own_address():
    return bytes.fromhex(next(line for line in open("/proc/net/if_inet6") if line.startswith("fe80"))[:32])


def announcement(instance, port, address, query_id=0):
    host = [b"h" + address[-4:].hex().encode(), b"local"]
    return (
        struct.pack("!6H", query_id, 0x8400, 0, 3, 0, 0)
        + record(SERVICE, 12, name([instance] + SERVICE))
        + record([instance] + SERVICE, 33, struct.pack("!3H", 0, 0, port) + name(host))
        + record(host, 28, address)
    )


def listener():
    udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    udp.bind(("::", 5353))
    membership = socket.inet_pton(socket.AF_INET6, GROUP[0]) + struct.pack("I", LINK)
    udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
    print("listening", flush=True)
    return udp


def is_question(packet):
    return not packet[2] & 0x80 and b"_mandos" in packet


def send_forged(udp, target, query_id=0):
    sender = b"\xfe\x80" + bytes(6) + os.urandom(8)
    packet = announcement(os.urandom(6).hex().encode(), random.randrange(1, 65536), sender, query_id)
    source = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, sender + struct.pack("I", LINK))]
    udp.sendmsg([packet], source, 0, target)


udp = listener()
if sys.argv[1] == "watch":
    while True:
        packet, sender = udp.recvfrom(9000)
        if is_question(packet):
            print(f"question {time.monotonic():.3f} {sender[1]}", flush=True)
elif sys.argv[1] == "announce":
    while True:
        udp.sendto(announcement(os.fsencode(sys.argv[2]), int(sys.argv[3]), own_address()), GROUP)
        time.sleep(0.2)
elif sys.argv[1] == "guess":
    while True:
        packet, sender = udp.recvfrom(9000)
        if is_question(packet) and sender[1] != 5353:
            asked = int.from_bytes(packet[:2], "big")
            udp.sendto(announcement(b"wrong", 7000, b"\xfe\x80" + bytes(13) + b"\1", asked ^ 1), sender)
            udp.sendto(announcement(b"right", 7001, b"\xfe\x80" + bytes(13) + b"\2", asked), sender)
elif sys.argv[1] == "afar":
    udp.setsockopt(socket.IPPROTO_IPV6, IPV6_FREEBIND, 1)
    far = socket.inet_pton(socket.AF_INET6, "2001:db8:ffff::1") + struct.pack("I", LINK)
    while True:
        packet, sender = udp.recvfrom(9000)
        if is_question(packet) and sender[1] != 5353:
            asked = int.from_bytes(packet[:2], "big")
            source = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, far)]
            udp.sendmsg([announcement(b"wrong", 7000, own_address(), asked)], source, 0, sender)
            udp.sendto(announcement(b"right", 7001, own_address(), asked), sender)
elif sys.argv[1] == "brief":
    while not is_question(udp.recv(9000)):
        pass
    udp.sendto(announcement(b"brief", int(sys.argv[2]), own_address()), GROUP)
elif sys.argv[1] == "terse":
    instance, host = [os.fsencode(sys.argv[2])] + SERVICE, [os.fsencode(sys.argv[3]), b"local"]
    zone = [(SERVICE, 12, name(instance)), (instance, 33, struct.pack("!3H", 0, 0, int(sys.argv[4])) + name(host))]
    for text in sys.argv[5:]:
        kind, family = (28, socket.AF_INET6) if ":" in text else (1, socket.AF_INET)
        zone.append((host, kind, socket.inet_pton(family, text)))
    while True:
        packet, sender = udp.recvfrom(9000)
        asked = list(questions_of(packet))
        for labels, kind, data in zone:
            if (name(labels).lower(), kind) in asked:
                answer = packet[:2] + struct.pack("!5H", 0x8400, 0, 1, 0, 0) + record(labels, kind, data)
                udp.sendto(answer, GROUP if sender[1] == 5353 else sender)
elif sys.argv[1] == "chains":
    body, last = record([], 999, b"")[:-2] + struct.pack("!HB", 4401, 0), 23
    for _ in range(2200):
        body, last = body + struct.pack("!H", 0xC000 | last), 12 + len(body)
    pointer = struct.pack("!HHHIHH", 0xC000 | last, 12, 1, 120, 2, 0xC000 | last)
    packet = struct.pack("!6H", 0, 0x8400, 0, 326, 0, 0) + body + pointer * 325
    for _ in range(60000):
        udp.sendto(packet, GROUP)
        time.sleep(0.002)
else:
    udp.setsockopt(socket.IPPROTO_IPV6, IPV6_FREEBIND, 1)
    for burst in range(1, 30000):
        for _ in range(20):
            send_forged(udp, GROUP)
        if burst % 100 == 0:
            print(f"sent {burst * 20}", flush=True)
        if select.select([udp], [], [], 0.01)[0]:
            packet, sender = udp.recvfrom(9000)
            if "answer" in sys.argv and is_question(packet):
                for _ in range(100):
                    send_forged(udp, sender, int.from_bytes(packet[:2], "big"))
