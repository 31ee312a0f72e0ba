/** `keygen` and `enroll`, in both directions with Debian's programs. */
import { BINARY, expect, type Host, labTest, QUICK, SECRET, until } from "../rig";
import { FAST_KDF } from "../rig/disks";

const THEIR_CLIENT = "/usr/lib/x86_64-linux-gnu/mandos/plugins.d/mandos-client";
const OWN = "/etc/mandos-unlock/keys";
const FILES = ["pubkey.txt", "seckey.txt", "tls-privkey.pem", "tls-pubkey.pem"];

const enroll = (host: Host, ...args: string[]) =>
  host.unlock(["enroll", "-F", "-", ...args], { input: SECRET }).text();

function theirClient(host: Host, directory: string, address: string) {
  const flags = FILES.map((file) => `--${file.replace(/\..*/, "")}=${directory}/${file}`);
  return host
    .start([
      THEIR_CLIENT,
      ...flags,
      "--dh-bits=1024",
      "-i",
      "eth0",
      "-c",
      address.replace("%eth0", ""),
    ])
    .text();
}

const OUR_KEYS = [
  ["bookworm", ""],
  ["trixie", ""],
  ["bookworm", "--type RSA -l 2048 -T rsa -e me@example.org -c spare -x 2y"],
  ["bookworm", "-T ed448 --subtype rsa -L 2048"],
  ["trixie", "-T ecdsa"],
  ["trixie", "-T RSA-PSS"],
] as const;
for (const [suite, args] of OUR_KEYS) {
  labTest(
    `our keys (${args || "the default"}) work with the client, server and keygen of ${suite}`,
    async (lab) => {
      const host = await lab.host({ suite, up: true });
      await host.sh(
        `${BINARY} keygen --dir /tmp/keys ${args} 2>&1; chown -R nobody /tmp/keys; printf theirs >/tmp/secret`,
      );
      const [ours, theirs] = await Promise.all([
        lab.server({ suite, clients: [enroll(host, "--dir", "/tmp/keys")], announce: false }),
        lab.server({
          suite,
          clients: [host.sh("mandos-keygen -d /tmp/keys -S -F /tmp/secret")],
          announce: false,
        }),
      ]);
      expect(await theirClient(host, "/tmp/keys", await ours.address())).toBe(SECRET);
      for (const [server, secret] of [
        [ours, SECRET],
        [theirs, "theirs"],
      ] as const) {
        expect(
          await host
            .unlock(["-d", "/tmp/keys", "--require-signature", "-c", await server.address()])
            .text(),
        ).toBe(secret);
      }
    },
  );
}

for (const args of [
  "",
  "--type DSA --length 2048 --subtype ELG-E --sublength 2048",
  `${QUICK} --expire seconds=1`,
]) {
  labTest(
    `our section for their keys (${args || "the default"}) serves both clients`,
    async (lab) => {
      const keys = await lab.keys({ args, after: args.includes("expire") ? "sleep 2" : undefined });
      const host = await lab.client({ keys, up: true });
      const server = await lab.server({ clients: [enroll(host)], announce: false });
      await host.sh("chown -R nobody /etc/mandos-unlock");
      expect(await theirClient(host, OWN, await server.address())).toBe(SECRET);
      expect(await host.unlock(["--require-signature", "-c", await server.address()]).text()).toBe(
        SECRET,
      );
    },
  );
}

labTest("keygen makes root-only files, and never loses a key", async (lab) => {
  const host = await lab.host({ plugged: false });
  const sums = (suffix = "") =>
    host.sh(`cd ${OWN}; cat ${FILES.map((file) => file + suffix).join(" ")} | sha256sum`);
  await host.sh(`umask 0; ${BINARY} keygen 2>&1`);
  expect(await host.sh(`cd ${OWN}; stat -c '%n %a %U' . *`)).toBe(
    [". 700 root", ...FILES.map((file) => `${file} 600 root`)].join("\n"),
  );
  const first = await sums();
  const refused = host.unlock(["keygen"]);
  expect([await refused.status, await sums()]).toEqual([3, first]);
  expect(refused.stderr).toContain("--force");
  for (const args of [
    ["-t", "DSA"],
    ["-l", "512"],
    ["-T", "dsa"],
    ["-x", "yesterday"],
    ["-e", "no address"],
    ["--password"],
  ]) {
    expect([args, await host.unlock(["keygen", "-f", ...args]).status, await sums()]).toEqual([
      args,
      2,
      first,
    ]);
  }
  const full = host.start(["sh", "-c", `trap '' XFSZ; ulimit -f 0; exec ${BINARY} keygen --force`]);
  expect([await full.status, await sums(), await host.sh(`ls -A ${OWN} | xargs`)]).toEqual([
    1,
    first,
    FILES.join(" "),
  ]);
  await host.unlock(["keygen", "--force"]).bytes();
  const second = await sums();
  await host.unlock(["keygen", "--force"]).bytes();
  expect([await sums(".~1~"), await sums(".~2~")]).toEqual([first, second]);
  expect(await host.sh(`stat -c %a ${OWN}/* | sort -u`)).toBe("600");
});

labTest("enroll asks twice without echo, and warns of a file's last newline", async (lab) => {
  const host = await lab.client();
  const terminal = host.start([
    "script",
    "-qec",
    `${BINARY} enroll >/tmp/section; stty -a`,
    "/dev/null",
  ]);
  for (const [question, answer] of [
    ["Passphrase:", "tyop"],
    ["Once more:", "typo"],
    ["Passphrase:", "pass wörd"],
    ["Once more:", "pass wörd"],
  ]) {
    await terminal.sees(question);
    terminal.type(`${answer}\n`);
  }
  expect(await terminal.text()).toMatch(/the passphrases differ[\s\S]* echo /);
  expect(terminal.log).not.toMatch(/tyop|wörd/);
  await lab.server({ clients: [host.sh("cat /tmp/section")] });
  expect(await host.unlock().text()).toBe("pass wörd");

  const warned = host.unlock(["enroll", "--passfile", "/etc/hosts"]);
  expect(await warned.text()).toContain("secret =");
  expect(warned.stderr).toContain("/etc/hosts ends in a newline");
  for (const [args, input] of [
    [[], "a\nb\n"],
    [[], ""],
    [["-F", "/dev/null"], ""],
    [["-F", "/dev/zero"], ""],
    [["--volume", "a"], ""],
  ] as const) {
    const run = host.unlock(["enroll", ...args], { input });
    expect([args, await run.status, run.stdout.length]).toEqual([args, 2, 0]);
  }
});

labTest(
  "no name corrupts the section, and the SSH checker tells this host from another",
  async (lab) => {
    const host = await lab.client({
      up: true,
      addresses: ["192.0.2.2/24"],
      layers: ["openssh-server"],
    });
    await host.sh("mkdir -p /run/sshd; /usr/sbin/sshd");
    const names = [
      "192.0.2.2",
      `${await host.linkLocal()}%eth0`,
      "100%(secret)s",
      "a]\n[b",
      `it's "$(touch /tmp/owned)"`,
      "DEFAULT",
      "-oops",
    ];
    const clients = await Promise.all(names.map((name) => enroll(host, `--name=${name}`)));
    const impostor = clients[0]
      .replace(/^.*/, "[impostor]")
      .replace(/(ssh_fingerprint = \S+ \S{30})..../, "$1AAAA");
    const server = await lab.server({
      clients: [...clients, impostor],
      addresses: ["192.0.2.1/24"],
    });
    const results =
      "mandos-ctl --dump-json | python3 -c 'import json, sys; print(*(c[\"LastCheckerStatus\"] for _, c in sorted(json.load(sys.stdin).items())))'";
    await server.host.sh(
      `mandos-ctl --start-checker --all; while ${results} | grep -q -- -; do sleep 0.2; done`,
    );
    const state = JSON.parse(await server.host.sh("mandos-ctl --dump-json"));
    expect(Object.keys(state)).toHaveLength(names.length + 1);
    const passing = Object.values<{ Host: string; LastCheckerStatus: number }>(state).filter(
      (one) => one.LastCheckerStatus === 0,
    );
    expect(passing.map(({ Host }) => Host).sort()).toEqual(names.slice(0, 2).sort());
    expect(await server.host.sh("ls /tmp")).not.toContain("owned");
    expect(await enroll(host, "--no-ssh")).not.toContain("checker");
  },
);

const opens = (host: Host, device: string, key: string | Uint8Array) =>
  host.start(["cryptsetup", "open", "--test-passphrase", "--key-file=-", device], { input: key })
    .status;

async function format(host: Host, device: string, type = "luks2", kdf = FAST_KDF) {
  await host.sh(
    `truncate -s 20M ${device}; printf old >/tmp/old; cryptsetup luksFormat -q --type ${type} ${kdf} ${device} /tmp/old`,
  );
}

labTest(
  "enroll --device adds a slot and changes no other; rotation and removal work as documented",
  async (lab) => {
    const host = await lab.client();
    await format(host, "/tmp/two");
    await format(host, "/tmp/one", "luks1");
    const slotZero = () =>
      host.sh(
        "cryptsetup luksDump /tmp/two | sed -n '/^  0: luks2/,/Digest ID/p'; head -c 290000 /tmp/two | tail -c +32769 | sha256sum",
      );
    const before = await slotZero();
    const add = () =>
      host.unlock([
        "enroll",
        "--device",
        "/tmp/two",
        "--device",
        "/tmp/one",
        "--passfile",
        "/tmp/old",
      ]);
    const first = add();
    const server = await lab.server({ clients: [first.text()] });
    expect(first.stderr).toContain("cryptsetup luksKillSlot /tmp/two 1");
    const firstKey = await host.unlock().bytes();
    expect(first.log).not.toContain(firstKey.toString());
    expect([
      await opens(host, "/tmp/two", firstKey),
      await opens(host, "/tmp/one", firstKey),
      await slotZero(),
    ]).toEqual([0, 0, before]);

    await server.stop();
    await server.start({ clients: [add().text()] });
    await host.unlock(["check", "--device", "/tmp/two"]).bytes();
    await host.sh("cryptsetup luksKillSlot --key-file /tmp/old /tmp/two 1");
    await host.unlock(["check", "--device", "/tmp/two"]).bytes();
    expect(await opens(host, "/tmp/two", firstKey)).toBe(2);

    await host.sh("cryptsetup luksKillSlot --key-file /tmp/old /tmp/two 2");
    expect(await host.unlock(["check", "--device", "/tmp/two"]).status).toBe(1);
    expect([await opens(host, "/tmp/two", "old"), await slotZero()]).toEqual([0, before]);
  },
);

labTest(
  "enroll --device leaves the disk opening as before when it is refused or interrupted",
  async (lab) => {
    const host = await lab.client({ plugged: false });
    await format(host, "/tmp/disk");
    await format(host, "/tmp/full", "luks1");
    await host.sh(
      `for slot in 1 2 3 4 5 6 7; do cryptsetup luksAddKey ${FAST_KDF} -d /tmp/old /tmp/full /tmp/old; done`,
    );
    const before = await host.sh("sha256sum /tmp/disk");
    for (const [args, cause] of [
      [["-F", "/etc/hostname"], "No key available"],
      [["-F", "/tmp/old", "--device", "/etc/passwd"], "not a valid LUKS device"],
      [["-F", "/tmp/old", "--device", "/tmp/full"], "no free key slot"],
    ] as const) {
      const run = host.unlock(["enroll", "--device", "/tmp/disk", ...args]);
      expect([await run.status, run.stdout.length, run.stderr]).toEqual([
        expect.any(Number),
        0,
        expect.stringContaining(cause),
      ]);
    }
    const ask = async () => {
      const run = host.start([
        "script",
        "-qec",
        `${BINARY} enroll --device /tmp/disk`,
        "/dev/null",
      ]);
      await run.sees("Enter any existing passphrase");
      // cryptsetup shows its prompt before it turns the echo off, and discards what came in between.
      const modes = () => host.sh("stty -a -F /proc/$(pgrep -nx cryptsetup)/fd/0");
      await until("the echo to be off", async () => /\s-echo\s/.test(await modes()));
      return run;
    };
    const interrupted = await ask();
    interrupted.type("\x03");
    expect([await interrupted.status, await host.sh("sha256sum /tmp/disk")]).toEqual([130, before]);
    const typed = await ask();
    typed.type("old\n");
    expect(await typed.text()).toContain("secret =");

    // Pulls the plug at ever later moments, from the point where the disk is about to be written.
    for (let delay = 0; delay < 60; delay += 5) {
      const run = host.unlock(["enroll", "--device", "/tmp/disk", "-F", "/tmp/old"]);
      await run.sees("adding a random key");
      await Bun.sleep(delay);
      await host.sh("pkill -KILL -x 'cryptsetup|mandos-unlock' || true");
      await run.status;
      expect(await opens(host, "/tmp/disk", "old")).toBe(0);
    }
  },
);

labTest("a bundle is picked from by --volume and by the keyscript's volume", async (lab) => {
  const host = await lab.client();
  await host.sh("printf 'a\\0b' >/tmp/a; printf old >/tmp/b");
  await format(host, "/tmp/disk");
  const server = await lab.server({
    clients: [
      host.unlock(["enroll", "--volume", "tank/my data=/tmp/a", "--volume=root=/tmp/b"]).text(),
    ],
  });
  expect(await host.unlock(["--volume", "tank/my data"]).text()).toBe("a\0b");
  const env = {
    CRYPTTAB_NAME: "root",
    CRYPTTAB_SOURCE: "/tmp/disk",
    CRYPTTAB_KEY: "check",
    CRYPTTAB_TRIED: "1",
  };
  expect(await host.unlock(["check"], { env }).text()).toBe("old");
  for (const args of [[], ["--volume", "swap"]]) {
    const run = host.unlock(args);
    await run.sees("its bundle has keys only for tank/my data, root");
    run.kill();
    expect([await run.status, run.stdout.length]).toEqual([143, 0]);
  }
  await server.stop();
  await server.start({ clients: [enroll(host, "--volume=root=/tmp/b")] });
  expect(await host.unlock(["--volume", "swap"]).text()).toBe(SECRET);
});

labTest(
  "as a keyscript, a secret that cannot be tested is risked on the first try only",
  async (lab) => {
    await lab.server({ secret: SECRET });
    const host = await lab.client();
    const env = { CRYPTTAB_NAME: "plain", CRYPTTAB_SOURCE: "/etc/passwd", CRYPTTAB_KEY: "none" };
    expect(await host.unlock(["none"], { env: { ...env, CRYPTTAB_TRIED: "0" } }).text()).toBe(
      SECRET,
    );
    const mistyped = { ...env, CRYPTTAB_NAME: "other", CRYPTTAB_TRIED: "1" };
    const again = host.unlock(["none"], { env: mistyped });
    await again.sees("the remaining tries are yours");
    // Debian's own askpass, reached as dropbear's cryptroot-unlock reaches it.
    const fifo = "/lib/cryptsetup/passfifo";
    const typeAtPrompt = (text: string) =>
      host.sh(`until [ -p ${fifo} ]; do sleep 0.1; done; cat >${fifo}`, text);
    await typeAtPrompt("typed");
    expect(await again.text()).toBe("typed");
    const keyless = host.unlock(["-d", "/nowhere", "none"], { env });
    await keyless.sees("type the passphrase");
    await typeAtPrompt("by hand");
    expect(await keyless.text()).toBe("by hand");
  },
);
