/** Disks that come late. */
import { boot, bootTest, emptyDisk, encrypt, expect, LVM, luks, makeDisks, SECRET } from "./rig";

bootTest(
  "long: slow: a root disk comes after the stock scripts would have given up",
  async (lab) => {
    await lab.server({ secret: SECRET });
    // With this rootdelay, the root wait is 30 s and cryptroot's countdown 20 rounds.
    const disks = [{ path: await luks("vault", SECRET), late: true }];
    const machine = await boot(lab, { disks, append: "rootdelay=1 mandos=wait:900" });
    for (let round = 0; round < 23; round++)
      await machine.sees("Waiting for encrypted source device");
    await machine.plugDisk(0);
    expect(await machine.reachesRoot()).toBeGreaterThan(40);
    expect(machine.log).toMatch(/waiting for \/dev\/mapper\/root on LABEL=vault \(\d+ of 900 s\)/);
  },
);

bootTest("slow: the bound costs nothing when the disk is there", async (lab) => {
  await lab.server({ secret: SECRET });
  const machine = await boot(lab, { append: "mandos=wait:0090000" });
  await machine.reachesRoot();
  expect(machine.said).toEqual([]);
});

bootTest("slow: giving up on the root names the device and the option", async (lab) => {
  await lab.server({ secret: SECRET });
  const machine = await boot(lab, { disks: [], append: "mandos=wait:33" });
  await machine.sees(
    /gave up on \/dev\/mapper\/root on LABEL=vault after \d+ s; raise mandos=wait:33/,
  );
  expect((await machine.sees("(initramfs)"))[0]).toBeDefined();
});

bootTest("long: slow: a two-path multipath map appears late", async (lab) => {
  await lab.server({ secret: SECRET });
  const path = { path: await luks("vault", SECRET), serial: "san1", late: true };
  const machine = await boot(lab, {
    layers: ["multipath-tools-boot"],
    setup: "mkdir -p /etc/multipath; echo /35000c50000000001/ >/etc/multipath/wwids",
    crypttab: "root /dev/disk/by-id/dm-uuid-mpath-35000c50000000001 none luks,initramfs",
    settings: "wait = 600",
    disks: [path, path],
  });
  await machine.sees(/\((3[5-9]|[4-9]\d) of 600 s\)/);
  for (const index of [0, 1]) await machine.plugDisk(index);
  await machine.reachesRoot();
  expect(await machine.sh("ls /sys/block/dm-0/slaves /sys/block/dm-1/slaves | xargs")).toMatch(
    /sda sdb .* dm-0$/,
  );
});

const raid = () =>
  makeDisks(
    LVM,
    2,
    `modprobe raid1; mdadm --create /dev/md0 --run --assume-clean --homehost=any -l 1 -n 2 /dev/vdb /dev/vdc${encrypt("/dev/md0", "vault")}
    dd if=/dev/vda of=/dev/mapper/vault bs=1M; cryptsetup close vault; udevadm settle; mdadm --stop /dev/md0`,
  );

for (const late of [false, true]) {
  bootTest(
    `long: slow: LUKS on a degraded RAID1 whose disk is ${late ? "late" : "there"}`,
    async (lab) => {
      await lab.server({ secret: SECRET });
      const machine = await boot(lab, {
        ...LVM,
        disks: [{ path: (await raid())[0], late }],
        append: "mandos=wait:9000",
      });
      if (late) {
        await machine.sees(/\([2-9]\d of 9000 s\)/);
        await machine.plugDisk(0);
      }
      await machine.reachesRoot();
      expect(await machine.sh("cat /proc/mdstat")).toContain("[2/1]");
      expect(machine.log).toContain("starting incomplete RAID arrays");
    },
  );
}

const lvmRaid = () =>
  makeDisks(
    LVM,
    2,
    `modprobe dm-raid; modprobe raid1; lvm vgcreate vg /dev/vdb /dev/vdc; lvm lvcreate --type raid1 --nosync -n vault -L 64M vg${encrypt("/dev/vg/vault", "vault")}
    dd if=/dev/vda of=/dev/mapper/vault bs=1M; cryptsetup close vault; udevadm settle; lvm vgchange -an vg`,
  );

for (const arrives of [true, false]) {
  bootTest(
    `long: slow: an LVM RAID waits for a second disk that ${arrives ? "comes" : "is gone"}`,
    async (lab) => {
      await lab.server({ secret: SECRET });
      const [first, second] = await lvmRaid();
      const machine = await boot(lab, {
        ...LVM,
        disks: [first, { path: second, late: true }],
        append: "mandos=wait:9000",
      });
      // This line follows an attempt to activate the volumes.
      await machine.sees("waiting for /dev/mapper/root");
      if (arrives) await machine.plugDisk(1);
      await machine.reachesRoot();
      const members = await machine.sh("ls /sys/block/dm-*/slaves | grep vd | sort -u | xargs");
      expect(members).toBe(arrives ? "vda vdb" : "vda");
      expect(machine.said.filter((line) => line.includes("group vg lacks a disk"))).toHaveLength(
        arrives ? 0 : 1,
      );
    },
  );
}

bootTest("slow: further devices are awaited, opened and activated", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const [group] = await makeDisks(
    LVM,
    1,
    "lvm vgcreate late /dev/vdb; lvm lvcreate -n logs -L 16M late",
  );
  const late = [await emptyDisk("my files"), await luks("data", SECRET, emptyDisk("inner")), group];
  const machine = await boot(lab, {
    ...LVM,
    crypttab: "root LABEL=vault none luks,initramfs\ndata LABEL=data none luks,initramfs",
    settings: "wait = 600\nwait-for = LABEL=my files\nwait-for = data\nwait-for = /dev/late/logs",
    disks: [luks("vault", SECRET), ...late.map((path) => ({ path, late: true }))],
  });
  await machine.sees(
    /waiting for LABEL=my files, \/dev\/mapper\/data, \/dev\/late\/logs \(\d+ of 600 s\)/,
  );
  for (const index of [1, 2, 3]) await machine.plugDisk(index);
  await machine.reachesRoot();
  expect(await machine.sh("cat /sys/block/dm-*/dm/name | sort | xargs")).toBe(
    "data late-logs root",
  );
  expect(server.served).toBe(1);
});

bootTest(
  "slow: rootdelay= bounds the wait for a device that never comes, and the boot goes on",
  async (lab) => {
    await lab.server({ secret: SECRET });
    const uuid = "UUID=0a1b2c3d-0000-4000-8000-123456789abc";
    const machine = await boot(lab, {
      settings: `wait = 2\nwait-for = ${uuid}`,
      append: "rootdelay=8",
    });
    await machine.reachesRoot();
    expect(machine.said.at(-1)).toMatch(
      new RegExp(`gave up on ${uuid} after \\d+ s; raise mandos=wait:8 `),
    );
  },
);
