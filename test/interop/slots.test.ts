/** Whose slot is whose: `enroll`, `status` and `unenroll` on real LUKS headers. */
import { layout, opens } from "../package/enrolling";
import { BINARY, expect, type Host, labTest } from "../rig";
import { FAST_KDF } from "../rig/disks";

/** As `enroll` of commit 672cdfe made its keys. */
const OLD_KEY = Buffer.alloc(32, 7).toString("base64url");

/** Slot 0 opens with "mine", and slot 1 with "theirs". Both are as cheap as ours. */
const format = (host: Host, device: string, type = "luks2") =>
  host.sh(`truncate -s 20M ${device}; printf mine >/tmp/mine; printf theirs >/tmp/theirs
    cryptsetup luksFormat -q --type ${type} ${FAST_KDF} ${device} /tmp/mine
    cryptsetup luksAddKey ${FAST_KDF} -d /tmp/mine ${device} /tmp/theirs`);

/** The very commands of that commit. */
const enrolAsReleased = (host: Host, device: string, isLuks2: boolean) =>
  host.sh(`printf %s ${OLD_KEY} >/tmp/key
    cryptsetup luksAddKey --key-slot 2 --pbkdf=pbkdf2 --pbkdf-force-iterations=1000 --key-file=- -- ${device} /tmp/key </tmp/mine
    ${isLuks2 ? `cryptsetup config --key-slot 2 --priority=prefer -- ${device}` : ""}`);

async function ran(host: Host, command: string, input = "") {
  const run = host.start(["sh", "-c", command.replace("@", BINARY)], { input });
  return [await run.status, run.log] as const;
}

const saying = (text: string) => expect.stringContaining(text);

const evidence = async (host: Host, device: string) =>
  JSON.parse(
    await host.unlock(["status", "--json", "--device", device]).text(),
  ).volumes[0].slots.map(
    (one: { slot: number; evidence: string }) => `${one.slot} ${one.evidence}`,
  );

for (const suite of ["bookworm", "trixie"] as const) {
  labTest(
    `unenroll removes marked and released LUKS2 slots, and no other, on ${suite}`,
    async (lab) => {
      const host = await lab.client({ suite, plugged: false });
      await format(host, "/tmp/disk");
      await enrolAsReleased(host, "/tmp/disk", true);
      await host.sh(`${BINARY} enroll --device /tmp/disk -F /tmp/mine 2>&1
      cryptsetup luksAddKey ${FAST_KDF} -d /tmp/mine /tmp/disk /etc/passwd
      cryptsetup config --key-slot 4 --priority=prefer /tmp/disk
      echo '{"type":"clevis","keyslots":["4"]}' | cryptsetup token import /tmp/disk
      cryptsetup luksAddKey --unbound -s 256 ${FAST_KDF} /tmp/disk /etc/group`);
      expect(await evidence(host, "/tmp/disk")).toEqual(["2 unmarked", "3 marked"]);
      const before = await host.sh("sha256sum /tmp/disk");
      for (const file of ["/tmp/key", "/etc/hosts", "/etc/group"])
        expect((await ran(host, `@ unenroll --device /tmp/disk -F ${file}`))[0]).toBe(2);
      expect(await host.sh("sha256sum /tmp/disk")).toBe(before);
      for (const said of ["removed slot 3", "has no slot of ours"])
        expect(await ran(host, "@ unenroll --device /tmp/disk", "theirs\n")).toEqual([
          0,
          saying(said),
        ]);
      expect(await layout(host, "/tmp/disk")).toEqual({ slots: [0, 1, 4, 5], tokens: [] });
    },
  );
}

labTest(
  "in LUKS1, an unmarked slot goes only if a server or a person vouches for it",
  async (lab) => {
    const host = await lab.client({ up: true });
    await format(host, "/tmp/disk", "luks1");
    await enrolAsReleased(host, "/tmp/disk", false);
    await host.sh("cp /tmp/disk /tmp/copy");
    const leave = (device: string, flags = "") =>
      ran(host, `@ unenroll --device ${device} -F /tmp/mine ${flags}`);
    expect(await leave("/tmp/copy")).toEqual([1, saying("kept slots 1, 2")]);
    expect((await leave("/tmp/copy", "--slot 0"))[0]).toBe(2);
    expect((await leave("/tmp/copy", "--slot 2"))[0]).toBe(0);

    await host.sh(`${BINARY} enroll --device /tmp/disk -F /tmp/mine 2>&1`);
    expect(await evidence(host, "/tmp/disk")).toEqual([
      "0 possible",
      "1 possible",
      "2 possible",
      "3 marked",
    ]);
    // A server that holds a person's passphrase vouches for nothing.
    await Promise.all([lab.server({ secret: OLD_KEY }), lab.server({ secret: "theirs" })]);
    expect(await leave("/tmp/disk")).toEqual([0, saying("kept slot 1")]);
    for (const device of ["/tmp/disk", "/tmp/copy"])
      expect((await layout(host, device)).slots).toEqual([0, 1]);
  },
);

labTest("unenroll spares a key file's slot, and knows ours after a conversion", async (lab) => {
  const host = await lab.client({ plugged: false });
  await format(host, "/tmp/disk", "luks1");
  await host.sh(`${BINARY} enroll --device /tmp/disk -F /tmp/mine 2>&1
    cryptsetup convert -q --type luks2 /tmp/disk; cryptsetup config -S 1 --priority prefer /tmp/disk
    echo 'data /tmp/disk /tmp/theirs luks' >/etc/crypttab`);
  expect(await ran(host, "@ unenroll -F /tmp/mine")).toEqual([0, saying("next: on each server")]);
  expect((await layout(host, "/tmp/disk")).slots).toEqual([0, 1]);
  await format(host, "/tmp/busy");
  await host.sh(`cryptsetup reencrypt -q --init-only -S 0 ${FAST_KDF} -d /tmp/mine /tmp/busy`);
  expect(await ran(host, "@ enroll --device /tmp/busy -F /tmp/mine")).toEqual([
    1,
    saying("being re-encrypted"),
  ]);
});

labTest("enroll takes its slots back when it cannot finish", async (lab) => {
  const host = await lab.client({ plugged: false });
  await format(host, "/tmp/two");
  await format(host, "/tmp/one", "luks1");
  await host.sh(
    `truncate -s 20M /tmp/other; cryptsetup luksFormat -q ${FAST_KDF} /tmp/other /etc/passwd; mkfifo /tmp/pipe`,
  );
  const enroll = "@ enroll -F /tmp/mine --device /tmp/two --device /tmp/one";
  for (const [command, cause] of [
    [`${enroll} >/dev/full`, "cannot write the section: no space left"],
    [
      `exec 3<>/tmp/pipe 4>/tmp/pipe 3<&-; ${enroll} >&4`,
      "cannot write the section: the reader went away",
    ],
    [`${enroll} --device /tmp/other`, "No key available"],
  ]) {
    expect(await ran(host, command)).toEqual([1, saying(cause)]);
    for (const device of ["/tmp/two", "/tmp/one"])
      expect(await layout(host, device)).toEqual({ slots: [0, 1], tokens: [] });
  }
  await host.write("/tmp/saved", Buffer.from("\ufeffmine\r\n", "utf16le"));
  expect(
    await ran(host, "@ enroll -F /tmp/saved --device /tmp/two --device /tmp/../tmp/two"),
  ).toEqual([0, saying("mandos-unlock-server add <section.conf")]);
  expect([await layout(host, "/tmp/two"), await opens(host, "mine", "/tmp/two")]).toEqual([
    { slots: [0, 1, 2], tokens: [2] },
    true,
  ]);
});

labTest(
  "keygen and enroll name a typo, the right device, the need for root and the next step",
  async (lab) => {
    const host = await lab.client({ plugged: false });
    await format(host, "/tmp/disk");
    await host.write("/etc/crypttab", "vault /tmp/disk none luks\n");
    const asNobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    await host.sh("chmod 700 /etc/mandos-unlock/keys; chmod 600 /tmp/disk");
    for (const [command, input, status, said] of [
      ["@ enroll", "mien\nmien\n", 2, "does not open vault (/tmp/disk)"],
      ["@ enroll", "mine\nmine\n", 0, "the passphrase opens vault"],
      ["@ enroll --no-test", "mien\nmien\n", 0, "must be able to reach this machine as"],
      ["@ enroll --device /dev/mapper/vault", "", 2, "did you mean --device /tmp/disk?"],
      ["@ enroll --device /etc/passwd", "", 2, "this machine's LUKS devices: vault (/tmp/disk)"],
      [`${asNobody} @ keygen`, "", 1, "run this as root"],
      [`${asNobody} @ enroll --device /tmp/disk`, "", 3, "run as root"],
      [`${asNobody} @ setup`, "", 1, "needs root"],
      [
        `${asNobody} @ keygen --keydir /tmp/keys`,
        "",
        0,
        "next: mandos-unlock enroll --keydir /tmp/keys",
      ],
      [`${asNobody} @ enroll --keydir /tmp/keys --device /tmp/disk`, "", 2, "run this as root"],
      [`${asNobody} @ status`, "", 0, "only root can see that"],
      ["@ enroll --keydir /tmp/keys", "mien\nmien\n", 0, "warning: that passphrase does not open"],
      ["@ keygen --force", "", 0, "next: mandos-unlock setup"],
    ] as const)
      expect([command, ...(await ran(host, command, input))]).toEqual([
        command,
        status,
        saying(said),
      ]);
  },
);

labTest("each command's help lists its own flags, and the others are still taken", async (lab) => {
  const host = await lab.client({ plugged: false });
  const flags = async (command: string) =>
    (await host.sh(`${command} --help`)).match(/(?<=^ {2}(-., )?)--[a-z-]+/gm);
  for (const command of ["", "check", "agent"])
    expect(await flags(`${BINARY} ${command}`)).not.toContain("--dh-bits");
  expect(await flags(`${BINARY} check`)).toEqual(expect.not.arrayContaining(["--retry"]));
  expect(await ran(host, "@ check --dh-bits 512 --retry 1 --delay 0 --timeout 1")).toEqual([
    1,
    saying("NOT READY"),
  ]);
});
