/** `setup` against real sshds and servers, with real images and `check`. */
import { expect, labTest, SECRET } from "../rig";
import { emptyDisk, luks } from "../rig/disks";
import { DRACUT_PACKAGES, ROOT_CRYPTTAB } from "../rig/guest";
import { keyServer, logIn, sshHost } from "../rig/key-server";
import { Server } from "../rig/server";
import {
  A,
  B,
  fingerprint,
  layout,
  newMachine,
  opens,
  ran,
  SECTION,
  secretAt,
  setup,
  UNATTENDED,
} from "./enrolling";

const READY = /\nREADY: this machine will unlock unattended\n$/;
const done = { status: 0, stdout: expect.stringMatching(READY) };

labTest("setup asks, enrols with two servers, and then changes nothing", async (lab) => {
  const [first, second] = await Promise.all([
    keyServer(lab, A),
    keyServer(lab, B, "checker = false"),
  ]);
  await second.host.sh(`useradd -m -p '*' admin; cp -r /root/.ssh /home/admin; chown -R admin /home/admin
    echo 'admin ALL=NOPASSWD: /usr/sbin/mandos-unlock-server add' >/etc/sudoers.d/admin`);
  const { host } = await newMachine(lab, {
    crypttab: `${ROOT_CRYPTTAB}\ndata LABEL=data none luks,initramfs\nspare LABEL=spare none luks,noauto\nswap /dev/vdz /dev/urandom swap`,
    disks: [
      luks("vault", SECRET),
      luks("data", "other", emptyDisk()),
      luks("spare", "third", emptyDisk()),
    ],
  });
  const untouched = await fingerprint(host);
  const command = `mandos-unlock setup --to root@${A} --to admin@${B}`;
  const typed = () => host.start(["script", "-qec", command, "/dev/null"]);
  const declined = typed();
  await declined.sees(
    /add a random key to slot 1 of root \(\/dev\/vda\)[\s\S]*of data \(\/dev\/vdb\)[\s\S]*Go on\?/,
  );
  declined.type("n\n");
  const interrupted = typed();
  await interrupted.sees("Go on?");
  interrupted.type("y\n");
  await interrupted.sees("Passphrase for root");
  interrupted.type("\x03");
  const refusals = [
    await setup(host, "--to", A),
    await setup(host, "--to", A, ...UNATTENDED),
    await setup(host, "--to=-oProxyCommand=x", "--yes"),
  ];
  expect([
    await declined.status,
    await interrupted.status,
    ...refusals.map(({ status }) => status),
  ]).toEqual([1, 130, 2, 2, 2]);
  expect(refusals[1].log).toContain("does not open data (/dev/vdb), so nothing was changed");
  expect(await fingerprint(host)).toBe(untouched);

  const run = typed();
  for (const [question, answer] of [
    ["Go on?", "y"],
    ["Passphrase for root", "a typo"],
    ["Passphrase for root", SECRET],
    ["Passphrase for data", "other"],
  ]) {
    await run.sees(question);
    run.type(`${answer}\n`);
  }
  expect(await run.text()).toContain("\nREADY: this machine will unlock unattended");
  expect(run.log).toContain("leave no credential for a server on this machine");
  expect(run.log).toContain(`admin@${B} will disable this machine within minutes`);
  const key = await secretAt(host, A);
  expect(run.log).not.toMatch(new RegExp(`${SECRET}|a typo|${RegExp.escape(key)}`));
  expect(await secretAt(host, B)).toBe(key);
  expect([
    await layout(host),
    await layout(host, "/dev/vdb"),
    await layout(host, "/dev/vdc"),
  ]).toEqual([
    { slots: [0, 1], tokens: [1] },
    { slots: [0, 1], tokens: [1] },
    { slots: [0], tokens: [] },
  ]);
  expect(
    await host.sh(
      `grep -rlF -e '${key}' -e 'secret =' /run /var/lib/mandos-unlock /etc/mandos-unlock /tmp || true`,
    ),
  ).toBe("");

  // It needs neither a passphrase nor a credential now.
  await host.sh("rm /root/.ssh/id_ed25519");
  const enrolled = await fingerprint(host);
  const again = await setup(host, "--to", `root@${A}`, "--to", `admin@${B}`);
  expect([again, await fingerprint(host)]).toMatchObject([done, enrolled]);
  expect(again.log).toContain("nothing had to be changed");
  expect(again.log).toContain("will disable this machine");
  const status = JSON.parse((await ran(host, ["status", "--json"])).stdout);
  expect(status).toMatchObject({
    keyId: (await first.listed(host.name)).keyId,
    servers: [`root@${A}`, `admin@${B}`],
    isUnfinished: false,
    volumes: [
      { name: "root", device: "/dev/vda", type: "luks2", slots: [{ slot: 1, evidence: "marked" }] },
      { name: "data", isNeeded: true },
      { name: "spare", isNeeded: false, slots: [] },
    ],
    images: [{ isCurrent: true }],
    lastBoot: [],
  });

  await host.sh(logIn("/lab"));
  const mended = await setup(
    host,
    "--yes",
    "--host",
    "192.0.2.2",
    "--checker",
    "test %%(host)s = 192.0.2.2",
  );
  expect(mended).toMatchObject(done);
  expect(mended.log).not.toContain("will disable");
  expect(await second.listed(host.name)).toMatchObject({ host: "192.0.2.2", lastCheck: "passed" });

  // An outage leaves no trace, and needs no credential afterwards.
  await host.sh("rm /root/.ssh/id_ed25519");
  const before = await fingerprint(host);
  await second.stop();
  expect(await setup(host, "--yes")).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/\nNOT FINISHED.*\n$/),
  });
  await second.start();
  expect(await setup(host)).toMatchObject(done);
  await Promise.all([first.stop(), second.stop()]);
  expect((await setup(host, ...UNATTENDED)).log).toContain(
    "no server has answered, so nothing was changed",
  );
  expect(await fingerprint(host)).toBe(before);
});

labTest("a rotation keeps the old slot until every server has the new key", async (lab) => {
  const [first, second] = await Promise.all([keyServer(lab, A), keyServer(lab, B)]);
  const { host } = await newMachine(lab);
  expect(await setup(host, "--to", A, "--to", B, ...UNATTENDED)).toMatchObject(done);
  const old = await secretAt(host, A);
  await first.host.sh(
    "printf 'approval_delay = 1s\\nchecker = exit 0\\n' >>$(ls /etc/mandos/clients.d/*.conf)",
  );
  await first.order("reload");

  await second.stop();
  const halfway = await setup(host, "--rotate", "--yes");
  expect([halfway.status, await layout(host)]).toEqual([1, { slots: [0, 1, 2], tokens: [1, 2] }]);
  expect(halfway.log).toContain("the old slot stays");
  expect((await ran(host, ["status"])).log).toContain("slot 1 is ours and old, slot 2 is ours");
  const key = await secretAt(host, A);

  // It takes the section now, and still must not be counted.
  await second.start();
  await second.order("disable", host.name);
  const refused = await setup(host, "--yes");
  expect([refused.status, await opens(host, old)]).toEqual([1, true]);
  expect((await second.listed(host.name)).enabled).toBe(false);

  await second.order("enable", host.name);
  expect(await setup(host, "--rotate", "--yes")).toMatchObject(done);
  expect([await secretAt(host, B), await opens(host, old), await layout(host)]).toEqual([
    key,
    false,
    { slots: [0, 2], tokens: [2] },
  ]);
  expect(await first.host.sh("cat /etc/mandos/clients.d/*")).toContain(
    "approval_delay = 1s\nchecker = exit 0",
  );

  await second.stop();
  // A server that was sent to still counts when a person carries the section.
  await host.sh(
    `sed -i 's/"holders": \\[/"holders": [], "were": [/' /var/lib/mandos-unlock/setup.json`,
  );
  const piped = await setup(host, "--rotate", "--yes", "--output", "-");
  await first.command(["add"], piped.stdout).bytes();
  expect([piped.status, (await setup(host, "--yes")).status, await opens(host, key)]).toEqual([
    0,
    1,
    true,
  ]);
  const address = await second.host.linkLocal();
  expect(await setup(host, "--rotate", "--yes", "--forget", B, "--forget", address)).toMatchObject(
    done,
  );
  expect(await layout(host)).toEqual({ slots: [0, 1], tokens: [1] });

  // New keys of the machine are its own affair, but another machine may not take its name.
  await host.sh("mandos-unlock keygen --force 2>&1");
  expect(await setup(host, ...UNATTENDED)).toMatchObject(done);
  expect((await layout(host)).slots).toHaveLength(2);
  await host.sh("mandos-unlock keygen --force 2>&1; rm -r /var/lib/mandos-unlock");
  const twin = await setup(host, "--to", A, ...UNATTENDED);
  expect([twin.status, twin.log]).toEqual([
    1,
    expect.stringContaining("is another machine's here"),
  ]);
  expect(await setup(host, "--replace", "--yes")).toMatchObject(done);
});

labTest("setup harms no other machine, and says what it leaves behind", async (lab) => {
  const server = await keyServer(lab, A);
  const { host } = await newMachine(lab, {
    crypttab: `${ROOT_CRYPTTAB}\nshared LABEL=shared none luks,noauto`,
    disks: [
      luks("vault", SECRET),
      luks("shared", SECRET, emptyDisk()),
      luks("loose", SECRET, emptyDisk()),
    ],
  });
  const earlier = await host.sh(`mandos-unlock keygen -d /root/theirs; mandos-unlock keygen
    mandos-unlock enroll -d /root/theirs --device /dev/vdb -F /root/passphrase >/dev/null
    mandos-unlock enroll --name earlier -F /root/passphrase`);
  await server.command(["add"], earlier).bytes();
  expect((await setup(host, "--output", "/root/passphrase", ...UNATTENDED)).status).toBe(2);
  await host.sh(
    "printf other >/root/other; cryptsetup luksChangeKey -d /root/passphrase --pbkdf pbkdf2 -i 1 /dev/vdb /root/other",
  );

  // A server holds the passphrase itself, under another name. One --to is a typo.
  const first = await setup(host, "--to", A, "--to", "nowhere", "--device", "/dev/vdc", "--yes");
  expect(first.status).toBe(1);
  expect(first.log).toContain("earlier secret opens slot 0 of /dev/vda");
  expect(first.log).toContain("mandos-unlock-server remove earlier");
  await server.order("remove", "earlier");
  expect(await setup(host, "--yes")).toMatchObject({
    status: 1,
    log: expect.stringContaining("nowhere"),
  });
  expect(await setup(host, "--to", A, "--yes")).toMatchObject(done);

  await host.sh("mv /dev/vdc /root/loose");
  expect(await setup(host, "--rotate", "--yes")).toMatchObject({
    status: 1,
    log: expect.stringContaining("the old key still opens slot 1 of UUID="),
  });
  await host.sh("mv /root/loose /dev/vdc");
  expect(await setup(host, ...UNATTENDED)).toMatchObject(done);
  expect(await layout(host, "/dev/vdc")).toEqual({ slots: [0, 2], tokens: [2] });

  const original = await server.listed(host.name);
  await host.sh("hostname clone; echo 127.0.1.1 clone >>/etc/hosts");
  expect(await setup(host, "--rotate", "--yes")).toMatchObject({
    status: 1,
    log: expect.stringContaining("renamed or cloned"),
  });
  await host.sh("mandos-unlock keygen --force 2>&1");
  expect(await setup(host, ...UNATTENDED)).toMatchObject(done);
  expect((await server.listed(host.name)).keyId).toBe(original.keyId);
  expect((await layout(host, "/dev/vdc")).tokens).toHaveLength(2);

  // A disabled machine costs one slot at most, however often it is rebooted.
  await server.order("disable", "clone");
  await setup(host, ...UNATTENDED);
  await host.sh(`rm -f ${SECTION}`);
  expect((await setup(host, ...UNATTENDED)).log).toContain("still refuse this machine");

  expect((await ran(host, ["unenroll", "-F", "/root/passphrase"])).log).toContain(
    "slot 1 is another machine's",
  );
  expect([(await layout(host)).slots, (await layout(host, "/dev/vdb")).tokens]).toEqual([[0], [1]]);
});

labTest(
  "for Debian's server, the commands that setup prints do the job, also twice",
  async (lab) => {
    const server = await Server.prepare(await sshHost(lab, A));
    const other = (await lab.section("another's")).replace("[client]", "[neighbour]");
    await server.start({ clients: [other] });
    const { host } = await newMachine(lab);
    const carry = async (log: string) => {
      const [, ...commands] = log.match(/(?<=^ {4}).*/gm) ?? [];
      const script = `cd /root; systemctl() { :; }; ${commands.join("\n")}`;
      const sum = "rm -f /root/section.conf; sha256sum /etc/mandos/clients.conf";
      const before = await server.host.sh(sum);
      expect(await server.host.start(["sh", "-c", script]).status).toBe(1);
      expect(await server.host.sh(sum)).toBe(before);
      await server.host.write("/root/section.conf", await host.read(SECTION));
      await server.host.sh(script);
      const clients = (await server.host.sh("sed 1,3d /etc/mandos/clients.conf")).concat("\n");
      expect(clients.match(/^\[.*/gm)).toEqual(["[neighbour]", `[${host.name}]`]);
      await server.stop();
      await server.start({ clients: [clients] });
    };
    const first = await setup(host, "--to", `root@${A}`, ...UNATTENDED);
    expect([first.status, first.log]).toEqual([
      1,
      expect.stringContaining("has no mandos-unlock-server"),
    ]);
    expect(await setup(host)).toMatchObject({
      status: 0,
      log: expect.stringContaining("NOT FINISHED"),
    });
    await carry(first.log);
    expect(await setup(host)).toMatchObject(done);
    await host.sh(
      `test ! -e ${SECTION}; echo 'interface = none,eth9' >/etc/mandos-unlock/mandos-unlock.conf`,
    );
    expect((await setup(host, "--timeout=2", ...UNATTENDED)).log).toContain(
      "no server has answered",
    );
    await host.sh(": >/etc/mandos-unlock/mandos-unlock.conf");

    await server.host.sh(
      `sed -i '/^.${host.name}.$/,$s/^[^[]/  &/; $a\\  Approval_Delay = 0s' /etc/mandos/clients.conf`,
    );
    const rotating = await setup(host, "--rotate", "--yes");
    expect([rotating.status, (await layout(host)).slots]).toEqual([1, [0, 1, 2]]);
    await carry(rotating.log);
    expect(await server.host.sh("tail -n 1 /etc/mandos/clients.conf")).toBe("Approval_Delay = 0s");
    expect(await setup(host, "--yes")).toMatchObject(done);
    expect(await layout(host)).toEqual({ slots: [0, 2], tokens: [2] });
  },
);

labTest(
  "the pipe from a workstation that the guide gives needs no credential on the client",
  async (lab) => {
    await keyServer(lab, A);
    const { host } = await newMachine(lab, { layers: ["openssh-server"] });
    await host.sh(
      "mkdir -p /run/sshd; rm /root/.ssh/*; cp /lab/admin.pub /root/.ssh/authorized_keys; /usr/sbin/sshd",
    );
    const desk = await lab.host({ up: true, addresses: ["192.0.2.9/24"] });
    await desk.sh(`${logIn("/lab")}; printf '192.0.2.2 client\\n${A} keys\\n' >>/etc/hosts`);
    await desk.write("/passphrase", `\ufeff${SECRET}\r\n`);
    const guide = await Bun.file(`${import.meta.dir}/../../docs/install.md`).text();
    const [pipe] = /^ {4}ssh root@client (?:.+\n)+/m.exec(guide) ?? [""];
    expect(`${await desk.sh(pipe)}\n`).toMatch(READY);
    expect(await opens(host, await secretAt(host, A))).toBe(true);
  },
);

labTest("under dracut, setup builds the image with it", async (lab) => {
  await keyServer(lab, A);
  const { host } = await newMachine(lab, {
    suite: "trixie",
    layers: [DRACUT_PACKAGES, "openssh-client"],
    crypttab: "root /dev/disk/by-label/vault none luks,x-initrd.attach",
    dracut: "--omit 'network systemd-networkd network-manager'",
  });
  // In a guest root, dracut cannot see what the machine needs.
  await host.write(
    "/etc/dracut.conf.d/test.conf",
    `hostonly=no\ncompress="zstd -1"\nearly_microcode=no\ninstall_items+=" /etc/crypttab "\n`,
  );
  expect(await setup(host, "--to", A, ...UNATTENDED)).toMatchObject({
    ...done,
    log: expect.stringContaining("dracut --force --regenerate-all"),
  });
});
