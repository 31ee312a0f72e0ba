/** Kernel options, other subnets and stacked links. */
import type { Lab } from "../rig";
import type { Machine } from "../rig/machine";
import { boot, bootTest, dropbear, expect, SECRET } from "./rig";

/** The guest's lan is 192.0.2.0/24, and the server is behind a router. */
async function otherSubnet(lab: Lab) {
  const router = await lab.router();
  const server = await lab.server({ secret: SECRET, lan: "far", addresses: ["198.51.100.2/24"] });
  await server.host.sh("ip route add default via 198.51.100.1");
  return router;
}

const STATIC = "net.ifnames=0 ip=192.0.2.2::192.0.2.1:255.255.255.0::eth0:off";

bootTest("mandos=connect:ADDRESS:PORT and ip= reach another subnet", async (lab) => {
  await otherSubnet(lab);
  const machine = await boot(lab, { append: `${STATIC} mandos=connect:198.51.100.2:9601` });
  await machine.reachesRoot();
  expect(await machine.leftovers()).toBe("");
});

bootTest("a host name in the settings is reached through DHCP and DNS", async (lab) => {
  const router = await otherSubnet(lab);
  const dnsmasq =
    "dnsmasq -d --no-ping --no-resolv --dhcp-range=192.0.2.50,192.0.2.60 --host-record=keys.example,198.51.100.2";
  await router.start(dnsmasq.split(" ")).sees("started");
  const machine = await boot(lab, { settings: "server = keys.example:9601\nretry = 1" });
  await machine.reachesRoot();
  expect(await machine.leftovers()).toBe("");
});

bootTest("long: DHCP keeps asking at a steady pace, however long nobody answers", async (lab) => {
  const router = await otherSubnet(lab);
  const machine = await boot(lab, { settings: "server = 198.51.100.2:9601" });
  const dnsmasq = "dnsmasq -d --no-ping --no-resolv --dhcp-range=192.0.2.50,192.0.2.60";
  // Each round of ipconfig has a transaction ID of its own. The eighth would start after 65 s.
  const rounds = `import socket, time
udp = socket.socket(type=socket.SOCK_DGRAM); udp.bind(("", 67)); starts = {}
while len(starts) < 8: starts.setdefault(udp.recv(2000)[4:8], time.monotonic())
*_, seventh, eighth = starts.values(); print(eighth - seventh)`;
  expect(Number(await router.start(["python3", "-c", rounds]).text())).toBeLessThan(25);
  await router.start(dnsmasq.split(" ")).sees("started");
  await machine.reachesRoot();
});

/** Cuts each attempt at DHCP to one round, and makes a lease leave what it does on Ubuntu. */
const LIKE_UBUNTU = `cat >/etc/initramfs-tools/hooks/like-ubuntu <<'END'
#!/bin/sh
[ "$1" != prereqs ] || exit 0
sed -i 's/ROUNDTTT in .*;/ROUNDTTT in 4;/; s/^configure_networking()/stock_networking()/' $DESTDIR/scripts/functions
cat >>$DESTDIR/scripts/functions <<'FUNCTION'
configure_networking() {
  (stock_networking)
  [ -e /run/net-eth0.conf ] || { echo "the attempt failed"; return; }
  mkdir -p /run/netplan /run/dhcpcd
  touch /run/netplan/eth0.yaml /run/net6-eth0.conf
  setsid sleep 9999 </dev/null >/dev/null 2>&1 &
  echo "the attempt succeeded" >/dev/console
}
FUNCTION
END
cat >/etc/initramfs-tools/scripts/local-top/a-crash <<'END'
#!/bin/sh
[ "$1" != prereqs ] && grep -qw crash /proc/cmdline || exit 0
until [ -e /run/net6-eth0.conf ]; do sleep 0.2; done
kill -KILL $(cat /run/mandos-unlock/pid)
END
chmod +x /etc/initramfs-tools/hooks/like-ubuntu /etc/initramfs-tools/scripts/local-top/a-crash`;

async function afterDropbearsAttempt(lab: Lab, append: string): Promise<Machine> {
  const router = await otherSubnet(lab);
  const machine = await boot(lab, {
    layers: ["dropbear-initramfs"],
    // With IFDOWN=none, dropbear's script does not clean up for us.
    setup: `${(await dropbear(lab)).setup}\necho IFDOWN=none >>/etc/dropbear/initramfs/dropbear.conf\n${LIKE_UBUNTU}`,
    append: `net.ifnames=0 ip=:::::eth0:dhcp ${append}`,
  });
  await machine.sees("the attempt failed");
  const dnsmasq =
    "dnsmasq -d --no-ping --no-resolv --dhcp-range=192.0.2.50,192.0.2.60 --dhcp-option-force=26,1400 --dhcp-option-force=12,leased";
  await router.start(dnsmasq.split(" ")).sees("started");
  return machine;
}

async function expectNoTraceOfLease(machine: Machine): Promise<void> {
  await machine.reachesRoot();
  // dropbear's attempt raised the link, so it is not ours to lower.
  expect(await machine.sh("ip -4 -o address show eth0; ip link set eth0 down")).toBe("");
  expect(await machine.leftovers()).toBe("");
  expect(await machine.sh("ls /run; ps")).not.toMatch(/netplan|net6|dhcp|sleep 9999/);
  expect(await machine.sh("cat /proc/sys/kernel/hostname /sys/class/net/eth0/mtu")).toBe(
    "(none)\n1500",
  );
}

bootTest("long: DHCP is retried after dropbear's attempt, and leaves no trace", async (lab) => {
  await expectNoTraceOfLease(await afterDropbearsAttempt(lab, "mandos=connect:198.51.100.2:9601"));
});

bootTest("DHCP leaves no trace after a crash", async (lab) => {
  const machine = await afterDropbearsAttempt(lab, "crash mandos=connect:198.51.100.9:9601");
  await machine.sees(/crashed with status.*Please unlock|Please unlock.*crashed with status/s);
  machine.type(SECRET);
  await expectNoTraceOfLease(machine);
});

bootTest("a link that the root needs stays configured", async (lab) => {
  const router = await otherSubnet(lab);
  await router.start("dnsmasq -d --no-resolv".split(" ")).sees("started");
  // Stands for an iSCSI session, which is a TCP connection that outlives the initramfs.
  const session =
    "until [ -e /run/net-eth0.conf ]; do sleep 0.2; done; sleep 999 | nc 192.0.2.1 53 &";
  const script = "/etc/initramfs-tools/scripts/local-top/a-san";
  const setup = `printf '#!/bin/sh\\n[ "$1" != prereqs ] || exit 0\\n%s\\n' '${session}' >${script}; chmod +x ${script}`;
  const machine = await boot(lab, { setup, append: `${STATIC} mandos=connect:198.51.100.2:9601` });
  await machine.reachesRoot();
  expect(await machine.sh("ip -o address show eth0; ip route")).toMatch(
    /192\.0\.2\.2\/24[\s\S]*default via/,
  );
});

bootTest("failed DHCP does not hold back link-local discovery", async (lab) => {
  await lab.server({ secret: SECRET });
  const machine = await boot(lab, { append: "ip=dhcp mandos=connect,debug,nonsense" });
  await machine.reachesRoot();
  expect(machine.log).toContain("ignoring kernel option mandos=nonsense");
  expect(machine.log).toContain("sent a secret");
  expect(machine.log).not.toContain(SECRET);
  expect(await machine.leftovers()).toBe("");
});

const DEVICE = {
  setup: "echo DEVICE=eth1 >>/etc/initramfs-tools/initramfs.conf",
  nics: ["a", "b", "c"],
};
for (const [link, lan, append] of [
  ["eth1", "b", ""],
  ["eth2", "c", "ip=:::::eth2:off"],
]) {
  bootTest(append ? "ip= overrides DEVICE" : "DEVICE picks the link", async (lab) => {
    await lab.server({ secret: SECRET, lan });
    const machine = await boot(lab, { ...DEVICE, append: `net.ifnames=0 mandos=debug ${append}` });
    await machine.reachesRoot();
    expect(machine.log.match(/raised \w+/g)).toEqual([`raised ${link}`]);
  });
}

bootTest("hooks: a VLAN on a bond with one dead member, and a clean stop", async (lab) => {
  await lab.server({ secret: SECRET });
  const trunk = await lab.host({ lan: "trunk" });
  await lab.plug(trunk, "eth1");
  await trunk.start(["python3", "/project/test/rig/trunk.py", "7"]).sees("listening");
  const settings = "bond = bond0 eth0 eth1\nvlan = vlan7 bond0 7";
  const machine = await boot(lab, {
    settings,
    nics: ["dead", "trunk"],
    append: "net.ifnames=0 mandos=debug",
  });
  await machine.monitor("set_link net0 off");
  await machine.reachesRoot();
  expect(machine.log).toMatch(/%vlan7 port 9601 sent a secret/);
  expect(await machine.leftovers()).toBe("");
});

bootTest("hooks: a bridge, and a clean stop", async (lab) => {
  await lab.server({ secret: SECRET });
  const settings = "bridge = br0 eth0 eth1\ninterface = br0";
  const machine = await boot(lab, {
    settings,
    nics: ["other", "lan"],
    append: "net.ifnames=0 mandos=debug",
  });
  await machine.reachesRoot();
  expect(machine.log).toMatch(/%br0 port 9601 sent a secret/);
  expect(await machine.leftovers()).toBe("");
});
