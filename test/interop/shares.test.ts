/** T of N, with Debian's unmodified servers. */
import { expect, type Host, type Lab, labTest, SECRET } from "../rig";
import { FAST_KDF } from "../rig/disks";
import { sharesOf } from "../rig/shares";

const serving = (lab: Lab, section: string) => lab.server({ clients: [section] });

/** What GnuPG finds in a section. */
async function contentOf(lab: Lab, host: Host, section: string) {
  const blob = Buffer.from(section.split("secret =")[1], "base64");
  const script = `export GNUPGHOME=$(mktemp -d)
    gpg -q --batch --import ${(await lab.keys()).directory}/seckey.txt </dev/null; gpg -q --batch --decrypt`;
  return host.start(["sh", "-ec", script], { input: blob }).bytes();
}

labTest("two of three shares unlock, however far apart they come", async (lab) => {
  const host = await lab.client();
  const [, second, third] = await sharesOf(lab, host, SECRET);
  expect((await contentOf(lab, host, third)).toString()).toStartWith(
    "mandos-unlock-bundle share 1\n",
  );
  expect((await contentOf(lab, host, third)).includes(SECRET)).toBe(false);
  const early = await serving(lab, third);
  const run = host.unlock(["--retry=1"]);
  await run.sees(/have 1 of 2 shares, from \S+ port 9601; still asking\n/);
  await early.stop();
  await serving(lab, second);
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr.split("have 1 of 2").length).toBe(2);
});

labTest("twins, strangers and forgeries make no key, and block no true set", async (lab) => {
  const [host, keys] = [await lab.client(), await lab.keys()];
  const [first, second] = await sharesOf(lab, host, SECRET);
  const [stranger] = await sharesOf(lab, host, "of another enrolment");
  const damaged = await contentOf(lab, host, second);
  damaged[damaged.length - 2] ^= 1;
  const forged: string[] = [];
  for (const section of await sharesOf(lab, host, "forged", 2, 2))
    forged.push(keys.serving(await keys.encrypt(host, await contentOf(lab, host, section), "")));
  const sections = [
    first,
    first,
    stranger,
    keys.serving(await keys.encrypt(host, damaged)),
    ...forged,
  ];
  const servers = await Promise.all(sections.map((section) => serving(lab, section)));
  const run = host.unlock(["--retry=1"]);
  for (const server of servers) await server.log.sees(/Sending secret to[\s\S]*Sending secret to/);
  expect([run.isRunning, run.stdout.length]).toEqual([true, 0]);
  for (const line of ["shares of another enrolment", "its share is damaged", "a share must be"])
    expect(run.stderr).toContain(line);
  await serving(lab, second);
  expect(await run.text()).toBe(SECRET);
});

labTest("shares carry a bundle", async (lab) => {
  const host = await lab.client();
  await host.sh("printf one >/tmp/one; printf two >/tmp/two");
  const sections = await sharesOf(
    lab,
    host,
    "",
    3,
    3,
    "--volume=root=/tmp/one",
    "--volume=data=/tmp/two",
  );
  await Promise.all(sections.map((section) => serving(lab, section)));
  expect(await host.unlock(["--volume=data"]).text()).toBe("two");
});

labTest("check says how many servers are to spare", async (lab) => {
  const host = await lab.client({ up: true });
  await host.sh(
    `truncate -s 20M /tmp/disk; cryptsetup luksFormat -q ${FAST_KDF} /tmp/disk -`,
    SECRET,
  );
  const sections = await sharesOf(lab, host, SECRET, 2, 3, "--device=/tmp/disk", "--passfile=-");
  const servers = await Promise.all(sections.map((section) => serving(lab, section)));
  for (const [status, line] of [
    [
      0,
      /ok +shares: 3 of 3 came and 2 are needed: 1 server to spare\n.* and .* opens it \(slot 1\)/,
    ],
    [0, /warning +shares: 2 of 3 came and 2 are needed: no server to spare/],
    [1, /FAILED +shares: have 1 of 2 shares/],
  ] as const) {
    const run = host.unlock(["check", "--device=/tmp/disk"]);
    expect([await run.status, run.log]).toEqual([status, expect.stringMatching(line)]);
    await servers.pop()?.stop();
  }
});

labTest("enroll refuses bad counts and a used directory, and then adds no slot", async (lab) => {
  const host = await lab.client({ plugged: false });
  await host.sh(
    `truncate -s 20M /tmp/disk; cryptsetup luksFormat -q ${FAST_KDF} /tmp/disk -
    mkdir /tmp/used; echo earlier >/tmp/used/share-2.conf; head -c 3000000 /dev/zero >/tmp/large`,
    SECRET,
  );
  for (const [flags, status, cause] of [
    ["--threshold=1 --shares=3 -o /tmp/new", 2, "from 2 to 255; where one server is enough"],
    ["--threshold=2 --shares=256 -o /tmp/new", 2, "from 2 to 255"],
    ["--threshold=2.5 --shares=3 -o /tmp/new", 2, "whole number"],
    ["--threshold=3 --shares=2 -o /tmp/new", 2, "is more than --shares"],
    ["--threshold=2 --shares=3", 2, "go together"],
    ["--threshold=2 --shares=3 -o /tmp/used", 2, "share-2.conf of an earlier enrolment"],
    ["--threshold=2 --shares=3 -o /tmp/disk", 2, "not a directory"],
    ["--threshold=2 --shares=3 -o /tmp/new --volume=data=/tmp/large", 2, "limit of 8 MiB"],
    ["--threshold=2 --shares=3 -o /project/new", 1, "took slot 1 of /tmp/disk back"],
  ] as const) {
    const run = host.unlock(["enroll", "--device=/tmp/disk", "--passfile=-", ...flags.split(" ")], {
      input: SECRET,
    });
    expect([await run.status, run.log]).toEqual([status, expect.stringContaining(cause)]);
  }
  expect(
    await host.sh(
      "cryptsetup luksDump /tmp/disk | grep -c ': luks2'; ls /tmp/new /tmp/used/* 2>/dev/null || true",
    ),
  ).toBe("1\n/tmp/used/share-2.conf");
});
