"""Lets a real TLS client stand in for a Mandos server, inside a lab host.

Usage: relay.py PORT STEP COMMAND...
Takes one connection on PORT, reads the version line, and joins it to COMMAND, which must connect
to 127.0.0.1:4433 and inherits stdin. Bytes towards the Mandos client go STEP at a time.
"""

import socket, subprocess, sys, threading

outer = socket.create_server(("::", int(sys.argv[1])), family=socket.AF_INET6)
inner = socket.create_server(("127.0.0.1", 4433))
print("listening", flush=True)
client = outer.accept()[0]
client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
print("version line", client.recv(3), flush=True)
program = subprocess.Popen(sys.argv[3:])
peer = inner.accept()[0]


def pump(source, target, step):
    while chunk := source.recv(step):
        target.sendall(chunk)
    target.shutdown(socket.SHUT_WR)


threading.Thread(target=pump, args=(client, peer, 65536), daemon=True).start()
pump(peer, client, int(sys.argv[2]))
sys.exit(program.wait())
