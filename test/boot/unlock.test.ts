/** Unattended unlocking under initramfs-tools. */
import {
  boot,
  bootTest,
  emptyDisk,
  expect,
  Guest,
  LVM,
  luks,
  lvmOnLuks,
  PROMPT,
  ROOT_CRYPTTAB,
  SECRET,
  swapDisk,
} from "./rig";

const KEYSCRIPT = {
  crypttab: `${ROOT_CRYPTTAB},keyscript=/usr/sbin/mandos-unlock`,
  settings: "agent = no",
};

bootTest("smoke: the binary as keyscript unlocks a LUKS2 root", async (lab) => {
  await lab.server({ secret: SECRET });
  const machine = await boot(lab, KEYSCRIPT);
  await machine.reachesRoot();
  expect([machine.unlocked, machine.log.split(PROMPT).length < 3]).toEqual([["root"], true]);
  expect(await machine.leftovers()).toBe("");
});

bootTest("the keyscript races a prompt, and a stale secret uses no try", async (lab) => {
  await lab.server({ secret: "stale" });
  const machine = await boot(lab, KEYSCRIPT);
  for (const passphrase of ["wrong", "wrong again", SECRET]) {
    await machine.sees(/root rejected the secret from fe80/);
    machine.type(passphrase);
  }
  await machine.reachesRoot();
  expect(machine.log.match(/cryptsetup failed/g)).toHaveLength(2);
  expect(await machine.leftovers()).toBe("");
});

for (const suite of ["bookworm", "trixie"] as const) {
  bootTest(`the agent unlocks ${suite} with no edit to crypttab`, async (lab) => {
    await lab.server({ secret: SECRET });
    const machine = await boot(lab, { suite: suite === "trixie" ? suite : undefined });
    await machine.reachesRoot();
    expect([machine.unlocked, machine.said]).toEqual([["root"], []]);
    expect(await machine.sh("dmesg | grep -c 'mandos-unlock: unlocked root with'")).toBe("1");
    expect(await machine.leftovers()).toBe("");
  });
}

bootTest("a guest with 256 MB and its clock at 1970 unlocks", async (lab) => {
  await lab.server({ secret: SECRET });
  const machine = await boot(lab, { memory: 256, qemu: ["-rtc", "base=1970-01-02"] });
  await machine.reachesRoot();
  expect(await machine.sh("date +%Y")).toBe("1970");
  expect(await machine.leftovers()).toBe("");
});

bootTest("a clock that jumps by decades neither ends nor stalls the wait", async (lab) => {
  const server = await lab.serverHost();
  const jumps =
    "(for year in 2060 1971 2090 1980 2070; do sleep 1; date -s $year-01-01; done; echo jumped) &";
  const script = "/etc/initramfs-tools/scripts/local-top/jump";
  const setup = `printf '#!/bin/sh\\n[ "$1" != prereqs ] || exit 0\\n%s\\n' '${jumps}' >${script}; chmod +x ${script}`;
  await server.start({ clients: [lab.section(SECRET, "enabled = False")] });
  const machine = await boot(lab, {
    setup,
    settings: "timeout = 600\nretry = 1\nrequire-signature",
  });
  await machine.sees("jumped");
  await server.host.sh("mandos-ctl --enable client");
  await machine.reachesRoot();
  expect(await machine.sh("date +%Y")).toBe("2070");
});

bootTest("two disks, LVM on LUKS and the resume device open from one fetch", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const machine = await boot(lab, {
    ...LVM,
    crypttab: `pv LABEL=pv none luks,initramfs
      data LABEL=data none luks,initramfs,keyscript=/usr/sbin/mandos-unlock
      swap LABEL=sleep none luks,initramfs`,
    disks: [
      lvmOnLuks(),
      luks("data", SECRET, emptyDisk("files")),
      luks("sleep", SECRET, swapDisk()),
    ],
    append: "root=/dev/mapper/vg-root resume=/dev/mapper/swap",
  });
  await machine.reachesRoot();
  expect(await machine.sh("cat /sys/block/dm-*/dm/name | sort | xargs")).toBe(
    "data pv swap vg-root",
  );
  expect(await machine.sh("cat /sys/power/resume")).not.toBe("0:0");
  expect(server.served).toBe(1);
});

bootTest("two disks with different keys open from one bundle", async (lab) => {
  const guest = await Guest.create(lab, {
    keys: false,
    crypttab: `${ROOT_CRYPTTAB}\ndata LABEL=data none luks,initramfs`,
    setup: `mandos-unlock keygen; printf %s '${SECRET}' >/tmp/a; printf 'bin\\0ary\\n' >/tmp/b`,
  });
  const server = await lab.server({
    clients: [guest.host.sh("mandos-unlock enroll --volume root=/tmp/a --volume data=/tmp/b")],
  });
  const machine = await guest.boot({
    disks: [luks("vault", SECRET), luks("data", "bin\0ary\n", emptyDisk("files"))],
  });
  await machine.reachesRoot();
  expect(await machine.sh("cat /sys/block/dm-*/dm/name | xargs")).toBe("root data");
  expect([server.served, machine.said, machine.unlocked]).toEqual([1, [], ["root", "data"]]);
});

bootTest("stale secrets on three servers use no try, and a late good server wins", async (lab) => {
  await Promise.all(["old", "older", "oldest"].map((secret) => lab.server({ secret })));
  const good = await lab.serverHost();
  const machine = await boot(lab);
  for (let count = 0; count < 3; count++) await machine.sees("root rejected the secret from");
  await good.start({ clients: [lab.section(SECRET)] });
  await machine.reachesRoot();
  expect(machine.log).not.toContain("cryptsetup failed");
  // Each line starts at the margin, and the prompt is back after each but the last.
  expect(machine.log).not.toMatch(/.mandos-unlock: /);
  expect(machine.log.split("mandos-unlock: unlocked")[0]).toMatch(
    new RegExp(`still asking\\r?\\n${PROMPT}: \\s+$`),
  );
  expect(machine.log.split("mandos-unlock: unlocked")[1]).not.toContain(PROMPT);
});

bootTest("a NIC that is plugged in late unlocks, and keeps udev's name", async (lab) => {
  await lab.server({ secret: SECRET, lan: "late" });
  const machine = await boot(lab, { nics: ["late"] });
  await machine.sees("no link: there is no network interface");
  await machine.plugNic(0);
  await machine.reachesRoot();
  expect(await machine.sh("ls /sys/class/net | xargs")).toMatch(/^ens\d+ lo$/);
  expect(await machine.leftovers()).toBe("");
});
