/** The slow tests of the server's package: lintian, and its unit under systemd in QEMU. */
import { expect, labTest, SECRET, until } from "../rig";
import { Guest } from "../rig/guest";
import { Machine } from "../rig/machine";
import { absent, debianClient, enrolled, quickKeys, SERVER_DEB } from "./ours";

labTest("lintian finds nothing in the server's package", async (lab) => {
  const host = await lab.host({ layers: ["lintian"], plugged: false });
  const run = host.start([
    "lintian",
    "--allow-root",
    "--display-info",
    "--fail-on=error,warning",
    SERVER_DEB,
  ]);
  await run.bytes();
  expect(run.log).not.toMatch(/^[EW]:|unused-override/m);
});

/** Runs once the server is ready. Each line that starts with "probe:" is a finding. */
const PROBE = `#!/bin/sh
say() { echo "probe: $*" >/dev/console; }
ip link set eth0 up
systemctl reload mandos-unlock-server; say "reload $?"
echo nonsense >/etc/mandos/clients.d/bad.conf
systemctl reload mandos-unlock-server; say "bad reload $?"
rm /etc/mandos/clients.d/bad.conf
DEBIAN_FRONTEND=noninteractive dpkg --force-confold -i /var/cache/debs/mandos_*.deb; say "dpkg $?"
systemctl start mandos
say "theirs $(systemctl is-active mandos), ours $(systemctl show -P NRestarts mandos-unlock-server) $(systemctl is-active mandos-unlock-server)"
`;
const PROBE_UNIT = `[Unit]
After=mandos-unlock-server.service avahi-daemon.service
[Service]
ExecStart=/probe
[Install]
WantedBy=multi-user.target
`;
const CHECKERS = [
  absent("arp", "checker = arping -c 1 -I eth0 -S 192.0.2.2 192.0.2.9", "interval = 5s"),
  absent("writer", "checker = date >/var/lib/checks/last"),
  absent("confined", "checker = unshare --user true"),
];

labTest(
  "under its unit it serves, reloads and checks, and Debian's server stays off",
  async (lab) => {
    const debians = "python3-dbus,python3-gi,python3-urwid,avahi-daemon,adduser,gnupg";
    const layers = [`systemd-sysv,dbus,fping,libcap2-bin,arping,${debians}`, "debs:mandos"];
    const guest = await Guest.create(lab, {
      layers,
      install: false,
      allModules: true,
      crypttab: "",
    });
    const { host } = guest;
    const client = await enrolled(lab, "checker = fping -q 127.0.0.1", "interval = 5s");
    await host.write("/etc/mandos/clients.conf", [client, ...CHECKERS].join(""), "600");
    await host.write("/etc/default/mandos", "DAEMON_ARGS='--debuglevel INFO'\n");
    await host.write("/probe", PROBE, "755");
    await host.write("/etc/systemd/system/probe.service", PROBE_UNIT);
    await host.sh(`
    dpkg -i ${SERVER_DEB}; setcap cap_net_raw+ep /usr/bin/fping cap_net_raw+ep /usr/sbin/arping
    install -d -o _mandos /var/lib/checks; rm /usr/sbin/policy-rc.d
    systemctl enable mandos-unlock-server.socket mandos-unlock-server probe
    systemctl mask serial-getty@ttyS0 systemd-udev-trigger systemd-hwdb-update ldconfig
    rm /etc/initramfs-tools/scripts/init-bottom/find-secret
    mkdir /lab/tree
    tar -c --xattrs --one-file-system --exclude=./boot --exclude=./lib/modules -C / . | tar -x --xattrs --xattrs-include='*' -C /lab/tree
    mkfs.ext4 -q -L root -d /lab/tree /lab/disk 1400M; rm -rf /lab/tree`);
    const image = await guest.export();
    const neighbour = await lab.host({ up: true, addresses: ["192.0.2.9/24"] });
    const machine = await Machine.start(lab, `${image}.kernel`, `${image}.image`, {
      disks: [`${lab.directory}/disk`],
      append:
        "root=LABEL=root rw net.ifnames=0 systemd.firstboot=off systemd.journald.forward_to_console=1",
    });
    const expected = [
      "listening on :: port 9601",
      "on the system bus",
      'announced as "Mandos" on eth0',
      ...["client", "arp", "writer"].map((name) => `the check of ${name} succeeded`),
      "lift it with a drop-in",
      "probe: theirs",
    ];
    await until("the journal", () => expected.every((line) => machine.log.includes(line)), 240_000);
    expect(machine.log.match(/(?<=probe: )[^\r\n]*/g)).toEqual([
      "reload 0",
      "bad reload 1",
      "dpkg 0",
      "theirs inactive, ours 0 active",
    ]);
    expect(await debianClient(neighbour, await quickKeys(lab), "--interface=eth0").text()).toBe(
      SECRET,
    );
  },
  15,
);
