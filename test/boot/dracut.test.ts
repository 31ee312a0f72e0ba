/** dracut and systemd, on Debian 13. */
import { DRACUT_PACKAGES } from "../rig/guest";
import { boot, bootTest, emptyDisk, expect, Guest, luks, SECRET, twoMinutesOfAsking } from "./rig";
import { bundle, KEYS, pool, ZFS_MODULE } from "./zfs-rig";

const DRACUT = {
  suite: "trixie" as const,
  layers: [DRACUT_PACKAGES],
  crypttab:
    "root /dev/disk/by-label/vault none luks,x-initrd.attach\ndata /dev/disk/by-label/data none luks,noauto",
  dracut: "--install /etc/crypttab --omit 'network systemd-networkd network-manager'",
};
const PROMPT = /Please enter passphrase for disk .*root/;

bootTest("dracut: a LUKS root unlocks, and check inspects the image", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const guest = await Guest.create(lab, DRACUT);
  const machine = await guest.boot();
  await machine.reachesRoot();
  expect(await machine.leftovers()).toBe("");
  expect([server.served, machine.unlocked]).toEqual([1, ["root"]]);
  await machine.sh("grep -qr 'MESSAGE=unlocked root with the secret from' /run/log/journal");

  await lab.plug(guest.host, "eth0");
  const check = [
    "mandos-unlock",
    "check",
    "--device",
    (await luks("vault", SECRET)).replace(/.*\/shared/, "/shared"),
  ];
  expect(await guest.host.start(check).text()).toMatch(
    /ok +initramfs \S+ holds the current binary, keys and settings/,
  );
  await guest.host.sh("echo 'retry = 3' >>/etc/mandos-unlock/mandos-unlock.conf");
  const stale = guest.host.start(check);
  expect(await stale.status).toBe(1);
  expect(stale.log).toMatch(/does not hold the current settings -> run dracut --force/);
});

bootTest("dracut: two disks ask together, and each gets its own key", async (lab) => {
  const server = await lab.server({
    clients: [bundle(lab, { root: SECRET, data: "another key" })],
  });
  const machine = await boot(lab, {
    ...DRACUT,
    disks: [luks("vault", SECRET), luks("data", "another key", emptyDisk("files"))],
    append: "rd.systemd.wants=systemd-cryptsetup@data.service",
  });
  await machine.reachesRoot();
  expect(await machine.sh("cat /sys/block/dm-*/dm/name | sort | xargs")).toBe("data root");
  expect(server.served).toBe(1);
  // Neither key was cached for the other disk to fail on, and the keyring is writable again.
  const keyrings = await machine.sh("cat /proc/keys");
  expect(keyrings).not.toContain("cryptsetup: ");
  expect(keyrings).toMatch(/ 1f3f0000 .* _uid\.0:/);
});

for (const secret of [undefined, "stale"]) {
  bootTest(
    `dracut: a typed passphrase boots with ${secret ? "a stale secret" : "no server"}`,
    async (lab) => {
      if (secret) await lab.server({ secret });
      const machine = await boot(lab, DRACUT);
      const line = secret ? "root rejected the secret" : "no server seen";
      await machine.sees(new RegExp(`${line}[^]*${PROMPT.source}`));
      expect(machine.log).not.toMatch(/passphrase for disk .*mandos-unlock: /);
      machine.type(SECRET);
      await machine.reachesRoot();
      expect(await machine.leftovers()).toBe("");
    },
  );
}

bootTest("long: dracut: a server arrives after systemd's 90 s device time-out", async (lab) => {
  const server = await lab.serverHost();
  const machine = await boot(lab, { ...DRACUT, append: "root=LABEL=root mandos=debug" });
  await twoMinutesOfAsking(machine);
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await machine.reachesRoot()).toBeGreaterThan(120);
});

bootTest("dracut: a link of the image's own networking is shared and left to it", async (lab) => {
  await lab.server({ secret: SECRET, announce: false, addresses: ["192.0.2.1/24"] });
  const machine = await boot(lab, {
    ...DRACUT,
    dracut: "--install /etc/crypttab --add systemd-networkd",
    nics: ["lan", "other"],
    append:
      "net.ifnames=0 rd.neednet=1 ip=192.0.2.2:::255.255.255.0::eth0:off mandos=connect:192.0.2.1:9601",
  });
  await machine.reachesRoot();
  expect(await machine.sh("ip -o address show eth0")).toContain("192.0.2.2/24");
  expect(
    await machine.sh("grep -rli mandos /run/systemd/network /run/NetworkManager 2>/dev/null; true"),
  ).toBe("");
});

for (const format of ["passphrase", "raw"] as const) {
  bootTest(`long: dracut: a zfs root with a ${format} key`, async (lab) => {
    await lab.server({ clients: [bundle(lab, { "rpool/ROOT": KEYS[format] })] });
    const machine = await boot(lab, {
      ...DRACUT,
      layers: [ZFS_MODULE, `${DRACUT_PACKAGES},zfs-dracut`],
      crypttab: "",
      disks: [pool([format])],
      append: "root=zfs:rpool/ROOT",
    });
    await machine.reachesRoot();
    expect(await machine.sh("grep ' / ' /proc/mounts")).toStartWith("rpool/ROOT / zfs");
  });
}

bootTest(
  "dracut: on the running system, the opt-in unit answers for data disks alone",
  async (lab) => {
    const server = await lab.server({ secret: SECRET });
    const guest = await Guest.create(lab, {
      ...DRACUT,
      crypttab: "data LABEL=data none luks,nofail\nbrief LABEL=brief none luks,noauto,timeout=1",
      dracut: "--omit 'network systemd-networkd mandos-unlock'",
      setup: `systemctl enable mandos-unlock-disks.path systemd-networkd 2>&1
      printf '[Match]\\nName=eth0\\n' >/etc/systemd/network/eth0.network
      systemctl mask serial-getty@ttyS0 2>&1; systemctl enable debug-shell 2>&1`,
    });
    await guest.host.sh(`mkdir /lab/tree; tar -cC / --one-file-system --exclude=./usr/share --exclude=./var --exclude=./boot . | tar -xC /lab/tree
    mkdir /lab/tree/var; mkfs.ext4 -q -L root -d /lab/tree /lab/system 1G; rm -r /lab/tree`);
    const disks = [
      `${lab.directory}/system`,
      luks("data", SECRET, emptyDisk("files")),
      luks("brief", "another", emptyDisk("other")),
    ];
    const machine = await guest.boot({
      disks,
      nics: ["lan", "idle"],
      append:
        "root=LABEL=root rw net.ifnames=0 systemd.debug_shell=ttyS0 systemd.mask=systemd-ask-password-console.path systemd.mask=systemd-ask-password-wall.path",
    });
    await machine.sees(/# $/);
    await machine.sh("stty -echo; until [ -e /dev/mapper/data ]; do sleep 1; done");
    expect(await machine.sh("cat /sys/class/net/eth1/operstate")).toContain("down");
    // A question that expires, and two that are not ours, one of them dressed up as a disk's.
    await machine.sh("! systemctl start systemd-cryptsetup@brief");
    const others = await machine.sh(
      `for id in vpn cryptsetup:/dev/vdb; do systemd-ask-password --no-tty --timeout=5 --id=$id 'Please enter passphrase for disk data:'; done; true`,
    );
    expect(others).not.toContain(SECRET);
    await machine.sh(
      "while systemctl -q is-active mandos-unlock-disks.service; do sleep 1; done; ! systemctl is-failed mandos-unlock-disks.service",
    );
    expect(server.served).toBeGreaterThan(0);
  },
);
