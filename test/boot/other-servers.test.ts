/** Machines without Mandos keys: `check`, and then the boot that it spoke of. */
import type { Lab } from "../rig";
import { DRACUT_PACKAGES } from "../rig/guest";
import {
  DATA,
  DATABASE,
  databaseOf,
  enrolInLuksrku,
  luksrkuServer,
  passphraseOf,
  ROOT,
  recordsOf,
} from "../rig/luksrku";
import { edited, expectVerdicts, powerOff, runningMachine, withOptions } from "../rig/running";
import { bindInGuest, Tang, tangHost } from "../rig/tang";
import { bootTest, emptyDisk, expect, luks, ROOT_CRYPTTAB, SECRET } from "./rig";

const TWO_VOLUMES = {
  keys: false,
  crypttab: `${ROOT_CRYPTTAB}\nstore LABEL=data none luks,initramfs`,
  layers: ["isc-dhcp-client"],
};
const twoDisks = () => [luks("vault", SECRET), luks("data", SECRET, emptyDisk("files"))];
const QUICKLY = "--timeout 3";

async function startDhcp(lab: Lab) {
  const command =
    "dnsmasq -d --no-ping --no-resolv --dhcp-range=192.0.2.50,192.0.2.60 --host-record=tang.example,192.0.2.7 --host-record=other.example,192.0.2.8";
  await (await lab.router()).start(command.split(" ")).sees("started");
}

bootTest("luksrku: two volumes by DHCP and a broadcast, with a late disk", async (lab) => {
  await startDhcp(lab);
  await luksrkuServer(lab, { data: recordsOf([ROOT, DATA]) });
  const spare = { name: "spare", uuid: "00000000-0000-4000-8000-000000000001" };
  const guest = await runningMachine(lab, {
    ...TWO_VOLUMES,
    disks: twoDisks(),
    settings: `luksrku = ${DATABASE}\nwait = 600\nretry = 2`,
    setup: `echo ${databaseOf([ROOT, DATA, spare]).toString("base64")} | base64 -d >${DATABASE}`,
  });
  const { host } = guest;
  await host.sh("dhclient -1 eth0 >/dev/null 2>&1");
  await enrolInLuksrku(host, "/dev/vda", ROOT);
  await expectVerdicts(host, [
    ["", /FAILED +volume store: the secret from luksrku server .* has no key for it/],
  ]);
  await enrolInLuksrku(host, "/dev/vdb", DATA);
  await expectVerdicts(host, [
    [
      "",
      /warning volume spare: .* spare UUID=0\S+ none luks,initramfs\n.*store: the secret from luksrku server 192.0.2.7%eth0 port 23170 opens it/s,
    ],
    [
      edited("/etc/fstab", "echo /dev/mapper/spare /srv ext4 defaults >>"),
      /FAILED +volume spare: only the luksrku database/,
    ],
    [withOptions("luksrku=off"), /luksrku=off.*FAILED +server: none is left to ask/s],
    [withOptions("luksrku=host=192.0.2.99"), /FAILED +server luksrku server 192.0.2.99/, QUICKLY],
    [withOptions("luksrku=timeout=5"), /UNPROVEN network .* gives up on luksrku after 5 s/],
    [withOptions("ip=off"), /FAILED +network: the boot gets no IPv4 address/, QUICKLY],
    [
      edited(DATABASE, `echo ${databaseOf([ROOT]).toString("base64")} | base64 -d >`),
      /FAILED +initramfs .* does not hold the current keys/,
    ],
    ["chmod 644 /boot/initrd.img-*", /FAILED +initramfs .* others than root can read it/],
  ]);
  const [root, data] = await powerOff(lab, host);
  const machine = await guest.boot({ disks: [{ path: root, late: true }, data] });
  await machine.sees("waiting for /dev/mapper/root");
  await machine.plugDisk(0);
  await machine.sees("unlocked root with the secret from luksrku server 192.0.2.7%");
  await machine.reachesRoot();
  expect(machine.log).toContain("unlocked store with");
  expect(machine.log).not.toContain(passphraseOf(ROOT));
  expect(await machine.leftovers()).toBe("");
});

async function boundMachine(lab: Lab, layers: string[]) {
  await startDhcp(lab);
  const server = await tangHost(lab, "192.0.2.7");
  const tangs = await Promise.all([0, 1, 2].map(() => Tang.create(server)));
  const guest = await runningMachine(lab, {
    ...TWO_VOLUMES,
    layers,
    disks: twoDisks(),
    settings: "clevis = yes\nretry = 2",
  });
  const pins = tangs.map((tang, index) => tang.at(`http://tang.example:${80 + index}`));
  await bindInGuest(server, guest.host, "/dev/vda", "sss", { t: 2, pins: { tang: pins } });
  const bindData = () =>
    bindInGuest(server, guest.host, "/dev/vdb", "tang", tangs[0].at("192.0.2.7"));
  return { guest, bindData, serve: (index: number) => tangs[index].serve(server, 80 + index) };
}

bootTest("Tang: two volumes by DHCP and DNS, with one server of three down", async (lab) => {
  const { guest, bindData, serve } = await boundMachine(lab, TWO_VOLUMES.layers);
  const { host } = guest;
  await host.sh("dhclient -1 eth0 >/dev/null 2>&1");
  await serve(0);
  await expectVerdicts(host, [
    ["", /FAILED +clevis root: slot 1: 1 of 3 pins opened, and it takes 2/],
  ]);
  await serve(2);
  await expectVerdicts(host, [
    ["", /FAILED +clevis store: it has no Clevis binding.*ok +volume root/s],
  ]);
  await bindData();
  await expectVerdicts(host, [
    [
      "",
      /warning server Tang server 192.0.2.7 port 81: unreachable.*ok +volume store: the secret from Tang/s,
    ],
    [withOptions("ip=192.0.2.2:::255.255.255.0::eth0:off"), /FAILED +clevis root/, QUICKLY],
    [withOptions("ip=off"), /FAILED +network: the boot gets no IPv4 address/, QUICKLY],
  ]);
  const machine = await guest.boot({ disks: await powerOff(lab, host) });
  await machine.sees(
    /unlocked root with the secret from Tang server \S+ port 80 and Tang server \S+ port 82/,
  );
  await machine.reachesRoot();
  expect(machine.log).toContain("unlocked store with");
  expect(await machine.leftovers()).toBe("");
});

bootTest("Tang: the boot works with clevis-initramfs installed too", async (lab) => {
  const { guest, bindData, serve } = await boundMachine(lab, ["clevis-initramfs"]);
  await Promise.all([bindData(), serve(0), serve(1)]);
  expect(await guest.host.sh("lsinitramfs /boot/initrd.img-*")).toContain(
    "scripts/local-top/clevis",
  );
  const machine = await guest.boot({ disks: await powerOff(lab, guest.host) });
  await machine.reachesRoot();
});

bootTest(
  "dracut: Tang by DHCP's name server opens one volume, and luksrku another",
  async (lab) => {
    await startDhcp(lab);
    await luksrkuServer(lab, { data: recordsOf([DATA]) });
    const server = await tangHost(lab, "192.0.2.8");
    const tang = await Tang.create(server);
    await tang.serve(server);
    const guest = await runningMachine(lab, {
      suite: "trixie",
      layers: [DRACUT_PACKAGES],
      dracut: "--install /etc/crypttab --add systemd-networkd",
      keys: false,
      crypttab:
        "root LABEL=vault none luks,x-initrd.attach\nstore LABEL=data none luks,x-initrd.attach",
      disks: twoDisks(),
      settings: `clevis = yes\nluksrku = ${DATABASE}\nretry = 2`,
      setup: `umask 77; echo ${databaseOf([DATA]).toString("base64")} | base64 -d >${DATABASE}`,
    });
    await bindInGuest(server, guest.host, "/dev/vda", "tang", tang.at("http://other.example"));
    await enrolInLuksrku(guest.host, "/dev/vdb", DATA);
    const disks = await powerOff(lab, guest.host);
    const machine = await guest.boot({ disks, append: "ip=dhcp rd.neednet=1" });
    await machine.reachesRoot();
    expect(machine.log).toContain("unlocked root with the secret from Tang server 192.0.2.8");
    expect(machine.log).toContain("unlocked store with the secret from luksrku server");
  },
);
