/** Native ZFS encryption under initramfs-tools. */
import { boot, bootTest, dropbear, expect, Guest, SECRET, twoMinutesOfAsking, until } from "./rig";
import { bundle, KEYS, pool, zfsGuest } from "./zfs-rig";

const ROOT = "root=ZFS=rpool/ROOT";
const PROMPT = "Enter passphrase for 'rpool/ROOT'";
const MOUNTS = "grep ' zfs ' /proc/mounts | cut -d' ' -f1 | xargs";

for (const append of [ROOT, "root=zfs:AUTO", "root=zfs:AUTO rpool=rpool bootfs=rpool/ROOT"]) {
  bootTest(`long: zfs: an encrypted root unlocks with ${append}`, async (lab) => {
    await lab.server({ secret: SECRET });
    const machine = await boot(lab, {
      ...zfsGuest(),
      disks: [pool(["passphrase"])],
      append: `${append} mandos=wait:900`,
    });
    await machine.reachesRoot();
    expect(await machine.sh(MOUNTS)).toBe("rpool/ROOT");
    expect(await machine.leftovers()).toBe("");
  });
}

bootTest(
  "long: zfs: three encryption roots, in the three key formats, open from one bundle",
  async (lab) => {
    const volumes = {
      "rpool/ROOT": KEYS.raw,
      "rpool/ROOT/hex": KEYS.hex,
      "rpool/ROOT/passphrase": SECRET,
    };
    const server = await lab.serverHost();
    const machine = await boot(lab, {
      ...zfsGuest(),
      disks: [pool(["raw", "hex", "passphrase"])],
      append: ROOT,
    });
    await machine.sees("the key of rpool/ROOT cannot be typed here");
    await server.start({ clients: [bundle(lab, volumes)] });
    await machine.reachesRoot();
    expect(await machine.sh(MOUNTS)).toBe(Object.keys(volumes).join(" "));
    expect(server.served).toBe(1);
  },
);

bootTest("long: zfs: with a stale secret, a passphrase typed at the console boots", async (lab) => {
  await lab.server({ secret: "a stale secret" });
  const machine = await boot(lab, { ...zfsGuest(), disks: [pool(["passphrase"])], append: ROOT });
  await machine.sees(
    new RegExp(`${PROMPT}[^]*ROOT rejected the secret|ROOT rejected the secret[^]*${PROMPT}`),
  );
  // zfs shows its prompt before it turns the echo off, and discards what was typed in between.
  for (let echoes = 0; !machine.log.includes("REAL ROOT"); echoes++) {
    machine.type(SECRET);
    await until(
      "an echo or the root",
      () => machine.log.split(SECRET).length > echoes + 1 || machine.log.includes("REAL ROOT"),
      300_000,
    );
  }
  await machine.reachesRoot();
  expect(await machine.leftovers()).toBe("");
});

for (const winner of ["zfsunlock", "a late server"]) {
  bootTest(`long: zfs: with zfsunlock waiting over dropbear, ${winner} unlocks`, async (lab) => {
    const server = await lab.serverHost();
    const { ssh, setup, append } = await dropbear(lab);
    const machine = await boot(lab, {
      ...zfsGuest(),
      setup,
      disks: [pool(["passphrase"])],
      append: `${ROOT} ${append}`,
    });
    await machine.sees(PROMPT);
    const session = ssh(["-tt", "zfsunlock"]);
    await session.sees("Encrypted ZFS password for rpool/ROOT");
    if (winner === "zfsunlock") session.type(`${SECRET}\n`);
    else await server.start({ clients: [lab.section(SECRET)] });
    await machine.reachesRoot();
    expect(await machine.sh(MOUNTS)).toBe("rpool/ROOT");
  });
}

for (const [suite, name] of [
  ["trixie", "zfs"],
  ["bookworm", "zfs 2.1"],
] as const) {
  bootTest(
    `long: ${name}: a server that appears while the prompt is showing unlocks`,
    async (lab) => {
      const server = await lab.serverHost();
      const machine = await boot(lab, {
        ...zfsGuest(suite),
        disks: [pool(["passphrase"], suite)],
        append: `${ROOT} mandos=debug`,
      });
      await machine.sees(PROMPT);
      if (suite === "trixie") await twoMinutesOfAsking(machine);
      await server.start({ clients: [lab.section(SECRET)] });
      await machine.reachesRoot();
      expect(await machine.leftovers()).toBe("");
    },
  );
}

bootTest("long: zfs: mandos=wait: covers a pool whose disk comes late", async (lab) => {
  await lab.server({ secret: SECRET });
  const disks = [{ path: await pool(["passphrase"]), late: true }];
  const machine = await boot(lab, { ...zfsGuest(), disks, append: `${ROOT} mandos=wait:600` });
  await machine.sees(/waiting for ZFS pool rpool \([1-9]\d of 600 s\)/);
  await machine.plugDisk(0);
  await machine.reachesRoot();
  // The secret was there first, so the key hook got it before any prompt.
  expect(machine.log).not.toContain(PROMPT);
});

bootTest("long: zfs: check and enroll know encryption roots", async (lab) => {
  await lab.server({ secret: SECRET });
  const machine = await boot(lab, {
    ...zfsGuest(),
    disks: [pool(["passphrase", "hex"])],
    append: `${ROOT} break=mount mandos=off`,
  });
  await machine.sees("(initramfs)");
  await machine.sh(
    `stty -echo; modprobe zfs; zpool import -N rpool; printf ${KEYS.hex} >/hex; printf 'not the key' >/wrong`,
  );
  const report = await machine.sh("mandos-unlock check | cat");
  expect(report).toMatch(/ok +volume rpool\/ROOT: the secret from \S+ port 9601 opens it/);
  expect(report).toMatch(
    /volume rpool\/ROOT\/hex: .* does not open it -> .*--volume rpool\/ROOT\/hex=FILE/,
  );
  const enrolled = await machine.sh("mandos-unlock enroll --volume rpool/ROOT/hex=/hex");
  expect(enrolled).toContain("the key opens ZFS encryption root rpool/ROOT/hex");
  expect(enrolled).toContain("warning: no key opens ZFS encryption root rpool/ROOT;");
  expect(await machine.sh("! mandos-unlock enroll --volume rpool/ROOT=/wrong")).toContain(
    "does not open that encryption root",
  );
});

bootTest(
  "long: zfs: check rehearses the image on the root's dataset, wherever its key is",
  async (lab) => {
    const server = await lab.server({ secret: SECRET });
    const guest = await Guest.create(lab, zfsGuest());
    await guest.host.sh(
      "printf '\\ncopy_exec /usr/bin/zstd' >>/etc/initramfs-tools/hooks/disk-modules",
    );
    const image = `${await guest.export()}.image`;
    const { size } = Bun.file(image);
    await Bun.$`truncate -s +1M ${image}`;
    // The initramfs stands in for the running system, and finds its own image on the second disk.
    const machine = await guest.boot({
      disks: [pool(["passphrase"]), image],
      append: `${ROOT} break=mount mandos=off net.ifnames=0`,
      memory: 1536,
    });
    await machine.sees("(initramfs)");
    for (const command of [
      "stty -echo; modprobe zfs; zpool import -N rpool; ip link set eth0 up",
      `mkdir -p /boot/grub; cd /boot; touch vmlinuz-$(uname -r); head -c ${size} /dev/vdb >image; chmod 600 image`,
      `printf 'set timeout=1\\nmenuentry a {\\nlinux /boot/vmlinuz-%s ${ROOT} net.ifnames=0\\ninitrd /boot/image\\n}\\n' $(uname -r) >grub/grub.cfg`,
    ])
      await machine.sh(command);
    const checkWith = (location: string) =>
      machine.sh(`zfs set keylocation=${location} rpool/ROOT && mandos-unlock check | cat`);
    expect(await checkWith("prompt")).toMatch(/ok +volume rpool\/ROOT: .* opens it.*\nREADY/s);
    expect(await checkWith("https://keys.example/root")).toMatch(/UNPROVEN volume rpool\/ROOT/);
    await server.stop();
    await server.start({ clients: [lab.section("a stale secret")] });
    expect(await checkWith("file:///etc/absent")).toMatch(
      /FAILED +volume rpool\/ROOT: .* does not open it.*\nNOT READY/s,
    );
  },
);
