/** luksrku's protocol, against OpenSSL's and GnuTLS's servers. */
import { expect, type Host, type Lab, labTest, SECRET, until } from "../rig";
import { FAST_KDF } from "../rig/disks";
import {
  DATA,
  DATABASE,
  databaseOf,
  HOST_UUID,
  type Listed,
  listens,
  luksrkuServer,
  PSK,
  passphraseOf,
  plainDatabase,
  ROOT,
  recordsOf,
  sealDatabase,
  serveLuksrku,
} from "../rig/luksrku";
import { SETTINGS } from "../rig/running";

const BOTH = { data: recordsOf([ROOT, DATA]) };

/** It has no Mandos keys. */
async function client(lab: Lab, database = databaseOf([ROOT, DATA]), options = {}) {
  const host = await lab.host({ up: true, addresses: ["192.0.2.2/24"], ...options });
  await host.write(DATABASE, database, "600");
  return host;
}

const fetch = (host: Host, ...args: string[]) => host.unlock(["--luksrku", DATABASE, ...args]);

const format = (host: Host, path: string, volume: Listed) =>
  host.sh(
    `truncate -s 20M ${path}; cryptsetup luksFormat -q ${FAST_KDF} --uuid ${volume.uuid} ${path} -`,
    passphraseOf(volume),
  );

for (const [suite, version] of [
  ["bookworm", 2],
  ["trixie", 3],
] as const) {
  labTest(
    `luksrku: a database of version ${version}, a broadcast, and ${suite}'s OpenSSL`,
    async (lab) => {
      await luksrkuServer(lab, { ...BOTH, suite });
      const host = await client(lab, databaseOf([ROOT, DATA], { version }));
      const before = await host.networkState();
      for (const [name, volume] of [
        ["root", ROOT],
        ["data", DATA],
        [DATA.uuid.toUpperCase(), DATA],
      ] as const) {
        const run = fetch(host, "--volume", name, "--debug", "--retry=0.2");
        expect(await run.text()).toBe(passphraseOf(volume));
        for (const secret of [PSK, passphraseOf(volume), "mDNS", "_mandos"])
          expect(run.stderr).not.toContain(secret);
      }
      expect(await host.networkState()).toBe(before);
    },
  );

  labTest(`luksrku: the handshake with ${suite}'s gnutls-serv`, async (lab) => {
    const server = await lab.host({ suite, up: true, addresses: ["192.0.2.7/24"] });
    await server.write("/tmp/psk", `${HOST_UUID}:${PSK}\n`);
    const serv = server.start([
      ...["stdbuf", "-oL", "gnutls-serv", "--echo", "--port=23170", "--pskpasswd=/tmp/psk"],
      "--priority=NORMAL:-VERS-ALL:+VERS-TLS1.3:-KX-ALL:+ECDHE-PSK",
    ]);
    await listens(server, 23170);
    fetch(await client(lab), "--volume=root", "--luksrku-server=192.0.2.7");
    await serv.sees("Cipher: CHACHA20-POLY1305");
    expect(serv.log).toMatch(new RegExp(`Connected as '${HOST_UUID}'.*X25519.*TLS1.3`, "s"));
  });
}

labTest(
  "luksrku: a named server behind a router, which comes late, gets no broadcast",
  async (lab) => {
    await lab.router();
    const near = await luksrkuServer(lab, BOTH);
    const far = await lab.host({ up: true, lan: "far", addresses: ["198.51.100.2/24"] });
    await far.sh("ip route add default via 198.51.100.1");
    const host = await client(lab, databaseOf([ROOT]));
    await host.sh(
      "ip route add default via 192.0.2.1; echo 198.51.100.2 keys.example >>/etc/hosts",
    );
    await host.write(
      SETTINGS,
      `luksrku = ${DATABASE}\nluksrku-server = keys.example:4000\nretry = 0.3\n`,
    );
    const run = host.unlock();
    await run.sees("luksrku server 198.51.100.2 port 4000 is unreachable: nothing accepts");
    await serveLuksrku(far, { ...BOTH, port: 4000, answers: false });
    expect(await run.text()).toBe(passphraseOf(ROOT));
    expect(near.responder?.log).not.toContain("answered");
  },
);

labTest("luksrku: an address and a server that come late, on the second link", async (lab) => {
  const host = await client(lab, undefined, { addresses: [] });
  await lab.plug(host, "eth1", { lan: "other" });
  const run = fetch(host, "--volume=data", "--retry=1");
  await run.sees("luksrku needs an IPv4 address");
  await host.sh("ip address add 10.0.0.2/24 dev eth0; ip address add 192.0.2.2/24 dev eth1");
  await luksrkuServer(lab, { ...BOTH, lan: "other" });
  expect(await run.text()).toBe(passphraseOf(DATA));
});

labTest("luksrku: servers that misbehave are named, and hold up no true one", async (lab) => {
  const at = (last: number, options: object) =>
    luksrkuServer(lab, { ...BOTH, addresses: [`192.0.2.${last}/24`], ...options });
  await at(11, { psk: "77".repeat(32) });
  await at(12, { data: recordsOf([ROOT]) });
  await at(13, { data: recordsOf([DATA]).subarray(0, 40) });
  await at(14, { data: Buffer.alloc(4000, 1) });
  await at(15, { data: recordsOf([{ name: "other", uuid: HOST_UUID }]) });
  const run = fetch(await client(lab), "--volume=data", "--retry=1");
  const lines = [
    /11%eth0 port 23170 failed the TLS handshake: .*is this host in its database/,
    /12%eth0 port 23170 has no key for data: it has none for the LUKS UUID fedcba98/,
    /13%eth0 port 23170 broke off: it hung up within a key/,
    /14%eth0 port 23170 broke off: it sent more than 8 keys/,
    /15%eth0 port 23170 refused us: it has no key for any of our volumes/,
  ];
  await until("a line for each", () => lines.every((line) => line.test(run.stderr)));
  await at(16, {});
  expect(await run.text()).toBe(passphraseOf(DATA));
});

labTest("luksrku: a file or a name that is of no use is told apart at once", async (lab) => {
  const host = await client(lab);
  const good = databaseOf([ROOT]);
  for (const [file, cause] of [
    [sealDatabase(plainDatabase([ROOT]), "test"), "has a passphrase"],
    [databaseOf([ROOT], { isServers: true }), "server's database"],
    [databaseOf([ROOT], { version: 4 }), "has version 4"],
    [databaseOf([]), "lists no volume"],
    [good.subarray(0, 700), "is damaged"],
    [Buffer.alloc(0), "it is empty"],
    [Buffer.from(good.toString("base64")), "not a luksrku database"],
  ] as const) {
    await host.write("/tmp/bad", file);
    const run = host.unlock(["--luksrku=/tmp/bad"]);
    expect([await run.status, run.stderr]).toEqual([3, expect.stringContaining(cause)]);
  }
  for (const [args, cause] of [
    [["--luksrku", DATABASE], "lists several volumes; name one of root, data"],
    [["--luksrku", DATABASE, "--volume=swap"], "lists no volume swap"],
    [["--luksrku", DATABASE, "--luksrku-server=keys:99999"], "not a port"],
    [["--luksrku-server=keys"], "needs a database"],
  ] as const) {
    const run = host.unlock([...args]);
    expect([await run.status, run.stderr]).toEqual([2, expect.stringContaining(cause)]);
  }
});

labTest("luksrku: a volume gets the key of its UUID, whatever its name", async (lab) => {
  await luksrkuServer(lab, BOTH);
  const host = await client(lab);
  await format(host, "/tmp/disk", DATA);
  await host.write(SETTINGS, `luksrku = ${DATABASE}\nretry = 0.2\n`);
  const env = { CRYPTTAB_NAME: "root", CRYPTTAB_SOURCE: "/tmp/disk", CRYPTTAB_KEY: "none" };
  expect(await host.unlock(["none"], { env }).text()).toBe(passphraseOf(DATA));
  await host.write("/etc/crypttab", "sdb_crypt /tmp/disk none luks\n");
  expect(await fetch(host, "--volume=sdb_crypt").text()).toBe(passphraseOf(DATA));
  const status = await host.unlock(["status"]).text();
  expect(status).toContain(`/etc/crypttab: root UUID=${ROOT.uuid} none luks,initramfs\n`);
  expect(status).not.toMatch(/to use it|crypttab: data/);
  await host.sh(`rm ${SETTINGS} /etc/crypttab`);
  expect(await host.unlock(["status"]).text()).toMatch(
    /to use it, put "luksrku = \/etc\/luksrku-client.bin".*data UUID=\S+ none luks,initramfs,discard/s,
  );
});

labTest("luksrku races with Mandos, and either may be broken", async (lab) => {
  const host = await client(lab, databaseOf([ROOT]));
  await host.install(await lab.keys());
  await lab.server({ secret: SECRET });
  const server = await luksrkuServer(lab, BOTH);
  // Unless it is configured, luksrku gets no packet.
  expect(await host.unlock().text()).toBe(SECRET);
  expect(server.responder?.log).not.toContain("answered");
  const byFlag = fetch(host, "--debug");
  expect(await byFlag.text()).toBe(passphraseOf(ROOT));
  expect(byFlag.stderr).not.toContain("_mandos");

  await host.write(SETTINGS, "luksrku = /etc/hostname\nretry = 0.2\n");
  const withoutDatabase = host.unlock();
  expect([await withoutDatabase.text(), withoutDatabase.stderr]).toEqual([
    SECRET,
    expect.stringContaining("damaged"),
  ]);
  await host.write(SETTINGS, `luksrku = ${DATABASE}\nluksrku-server = 192.0.2.99\n`);
  expect(await host.unlock().text()).toBe(SECRET);
  await host.write(
    SETTINGS,
    `luksrku = ${DATABASE}\nluksrku-server = 192.0.2.7:4000\nretry = 0.2\n`,
  );
  await host.write("/etc/mandos-unlock/keys/seckey.txt", "lost");
  const withoutKeys = host.unlock();
  await withoutKeys.sees("seckey.txt");
  await serveLuksrku(server.host, { ...BOTH, port: 4000, answers: false });
  expect(await withoutKeys.text()).toBe(passphraseOf(ROOT));
});

labTest("luksrku: check outlasts a server that still ignores our broadcast", async (lab) => {
  await luksrkuServer(lab, { ...BOTH, ignoresForSeconds: 15 });
  const host = await client(lab);
  await format(host, "/tmp/disk", DATA);
  for (const _ of ["first", "second"]) {
    expect(
      await host.unlock(["check", "--luksrku", DATABASE, "--device=/tmp/disk"]).text(),
    ).toContain("the secret from luksrku server 192.0.2.7%eth0 port 23170 opens it");
  }
});

labTest("luksrku: status and check tell what is left to do after switching", async (lab) => {
  await luksrkuServer(lab, BOTH);
  const host = await client(lab);
  await format(host, "/tmp/disk", DATA);
  await host.write(SETTINGS, `luksrku = ${DATABASE}\n`);
  const told = async () => {
    const check = host.unlock(["check", "--device=/tmp/disk"]);
    await check.status;
    return [await host.unlock(["status"]).text(), check.log];
  };
  for (const text of await told()) expect(text).not.toMatch(/every user|boot script/);
  const script = "/usr/share/initramfs-tools/scripts/local-top/luksrku";
  await host.write(script, "#!/bin/sh\n");
  await host.sh(`chmod 644 ${DATABASE}; echo root /tmp/disk none luks >/etc/crypttab`);
  const [status, check] = await told();
  for (const text of [status, check]) {
    expect(text).toContain(`every user can read ${DATABASE}`);
    expect(text).toContain(`remove ${script}`);
  }
  expect(status).toMatch(/root has another UUID .* luks-(\S+) UUID=\1 /s);
  expect(status).not.toContain("crypttab: root ");
});
