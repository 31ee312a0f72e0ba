/** The command line, against Debian's server. */
import { randomBytes } from "node:crypto";
import { BINARY, expect, labTest, QUICK, SECRET } from "../rig";

for (const suite of ["bookworm", "trixie"] as const) {
  labTest(`finds the Mandos of ${suite} from a link that is down, and restores it`, async (lab) => {
    const keys = await lab.keys({ suite });
    const server = await lab.server({ suite, clients: [keys.section(SECRET)] });
    const host = await lab.client({ keys });
    const before = await host.networkState();
    const run = host.unlock();
    expect(await run.text()).toBe(SECRET);
    expect(await host.networkState()).toBe(before);
    await server.log.sees("Sending secret to client");
  });
}

const SECRETS = {
  "NUL and newlines": Buffer.from("\0a\nb\r\n\xff\0\n", "latin1"),
  "many records": randomBytes(300_000),
};
for (const [name, secret] of Object.entries(SECRETS)) {
  labTest(`writes exactly the secret's bytes: ${name}`, async (lab) => {
    const [keys, host] = [await lab.keys(), await lab.client()];
    await lab.server({ clients: [keys.serving(await keys.encrypt(host, secret))] });
    expect((await host.unlock().bytes()).equals(secret)).toBe(true);
  });
}

labTest("--connect takes every form of address", async (lab) => {
  const server = await lab.server({
    secret: SECRET,
    announce: false,
    addresses: ["192.0.2.1/24", "fd00::1/64"],
  });
  const host = await lab.client({ up: true, addresses: ["192.0.2.2/24", "fd00::2/64"] });
  await host.sh(
    "printf '192.0.2.1 keys4\\nfd00::99 keys6\\nfd00::1 keys6\\n' >>/etc/hosts; echo multi on >/etc/host.conf",
  );
  const local = await server.host.linkLocal();
  for (const args of [
    ["--connect", `${local}:9601`, "--interface", "eth0"],
    ["--connect", `${local}:9601`],
    [`--connect=${local}%eth0:9601`],
    ["-c", `[${local}%eth0]:9601`],
    ["-c", `[${local.toUpperCase()}]%eth0:9601`],
    ["-c", "fd00::1:9601"],
    ["-c", "[fd00::1]:9601"],
    ["-c", "192.0.2.1:9601"],
    ["-c", "::ffff:192.0.2.1:9601"],
    ["-c", "keys4:9601"],
    ["--server", "keys6:9601", "--server", "no-such-host:1"],
  ]) {
    expect([args, await host.unlock(args).text()]).toEqual([args, SECRET]);
  }
});

labTest("takes Debian's flags, long and short", async (lab) => {
  await lab.server({ secret: SECRET });
  const keys = await lab.keys();
  const host = await lab.host();
  const idle = ["--dh-bits", "2048", "--dh-params", "/nowhere", "--delay=1.5", "--retry", "3"];
  const debugged = host.unlock([
    ...keys.fileFlags,
    ...idle,
    "--network-hook-dir",
    "/nowhere",
    "--debug",
  ]);
  expect(await debugged.text()).toBe(SECRET);
  expect(await lab.section(SECRET)).toContain(
    `key_id = ${/key ID is (\w+)/.exec(debugged.stderr)?.[1]}`,
  );
  expect(debugged.stderr).not.toContain(SECRET);
  const at = keys.directory;
  const short = ["-p", `${at}/pubkey.txt`, "-s", `${at}/seckey.txt`, "-T", `${at}/tls-pubkey.pem`];
  const quiet = host.unlock([...short, `-t${at}/tls-privkey.pem`, "-i", "", "none"]);
  expect(await quiet.text()).toBe(SECRET);
  expect(await host.unlock(["-d", at]).text()).toBe(SECRET);
  for (const flag of ["--help", "-?", "--usage"])
    expect(await host.unlock([flag]).text()).toContain("--tls-privkey");
  for (const flag of ["--version", "-V"])
    expect(await host.unlock([flag]).text()).toMatch(/^mandos-unlock \d+\.\d+\.\d+\n$/);
});

labTest("--interface chooses the links, and 'none' those to raise", async (lab) => {
  const host = await lab.client();
  for (const name of ["eth1", "eth2", "noarp"]) await lab.plug(host, name);
  await host.sh("ip link set noarp arp off");
  const raised = async (...args: string[]) => {
    const run = host.unlock([...args, "--debug"]);
    await run.sees("our key ID");
    run.kill();
    await run.status;
    return [...run.stderr.matchAll(/raised (\w+)/g)].map(([, name]) => name);
  };
  expect(await raised()).toEqual(["eth0", "eth1", "eth2"]);
  expect(await raised("-i", "eth1,noarp")).toEqual(["eth1", "noarp"]);
  expect(await raised("-i", "eth0", "--interface=eth2")).toEqual(["eth0", "eth2"]);
  expect(await raised("-i", "eth0,none,eth1")).toEqual(["eth0"]);
  expect(await raised("-i", "none")).toEqual([]);
});

labTest("looks for keys in the initramfs first, then on the installed system", async (lab) => {
  await lab.server({ secret: SECRET });
  const host = await lab.host();
  const [ours, other] = [await lab.keys(), await lab.keys({ args: QUICK })];
  for (const directory of [
    "/etc/mandos/keys",
    "/etc/keys/mandos",
    "/etc/mandos-unlock/keys",
    "/conf/conf.d/mandos",
  ]) {
    await host.install(ours, directory);
    expect(await host.unlock().text()).toBe(SECRET);
    await host.install(other, directory);
  }
});

labTest("works without root, and with glibc alone", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const host = await lab.client({ up: true, kind: "guest" });
  await lab.plug(host, "down0");
  await host.sh(`mkdir -p /jail/proc /jail/dev; cp -r /etc/mandos-unlock/keys ${BINARY} /jail; chown -R 1000 /jail/keys
    cp --parents -L $(ldd ${BINARY} | grep -o '/[^ ]*') /jail; cp -a /dev/null /dev/urandom /jail/dev; busybox mount -t proc proc /jail/proc`);
  expect(await host.sh("find /jail/lib* -type f -printf '%f '")).toMatch(
    /^((ld-|lib(c|m|dl|pthread)\.)\S+ ?)+$/,
  );
  const jailed = ["chroot", "--userspec=1000:1000", "/jail", "/mandos-unlock", "-d", "/keys"];
  expect(await host.start([...jailed, "--connect", await server.address()]).text()).toBe(SECRET);
  expect(await host.start(jailed).text()).toBe(SECRET);
});

labTest("--retry spaces the tries, and --timeout ends them with status 4", async (lab) => {
  const server = await lab.server({ announce: false });
  const host = await lab.client({ up: true });
  const once = host.unlock(["-c", await server.address(), "--timeout", "3"]);
  expect(await once.status).toBe(4);
  expect(once.stdout.length).toBe(0);
  expect(once.stderr).toContain("no secret after 3 s");
  expect(server.log.log.split("TCP connection from").length - 1).toBe(1);
  const often = host.unlock(["-c", await server.address(), "--retry", "0.1"]);
  for (let count = 0; count < 6; count++) await server.log.sees("TCP connection from", 8000);
  expect(often.stderr.match(/refused us/g)).toHaveLength(1);
});

labTest("a bad flag or key is one line, and changes nothing", async (lab) => {
  const [keys, other] = [await lab.keys(), await lab.keys({ args: QUICK })];
  const host = await lab.client();
  const before = await host.networkState();
  await host.sh(`cd /tmp; cp ${keys.directory}/*key* .; : >empty; head -c 900 seckey.txt >cut.txt
    sed '8s/^..../AAAA/; 9d' seckey.txt >damaged.txt; sed '2s/^..../AAAA/' tls-privkey.pem >damaged.pem
    openssl pkey -in tls-privkey.pem -aes128 -passout pass:x -out locked.pem
    certtool --generate-privkey --key-type dsa --pkcs8 --password= --outfile dsa.pem 2>/dev/null
    gpg -q --batch --passphrase x --quick-generate-key locked future-default
    gpg -q --batch --pinentry-mode loopback --passphrase x --armor --export-secret-keys >locked.txt`);
  const cases: [string[], number, RegExp][] = [
    [["-d", "/nowhere"], 3, /\/nowhere\/pubkey.txt: no such file/],
    [["-s", "/tmp"], 3, /\/tmp: it is a directory/],
    [["-s", "/dev/zero"], 3, /\/dev\/zero: it is larger than the limit of 1 MiB/],
    [["-s", "/tmp/empty"], 3, /empty: the file is empty/],
    [["-s", "/tmp/cut.txt"], 3, /cut.txt: .*cut short/],
    [["-s", "/tmp/damaged.txt"], 3, /damaged.txt: the key is damaged/],
    [
      ["-s", "/tmp/pubkey.txt"],
      3,
      /pubkey.txt: it holds a "PGP PUBLIC KEY BLOCK", not an OpenPGP secret key/,
    ],
    [
      ["-s", "/tmp/locked.txt", "-p", "/tmp/locked.txt"],
      3,
      /locked.txt: it is protected by a passphrase/,
    ],
    [
      ["-p", `${other.directory}/pubkey.txt`],
      3,
      /pubkey.txt: it does not belong to the secret key in/,
    ],
    [
      ["-T", `${other.directory}/tls-pubkey.pem`],
      3,
      /tls-pubkey.pem: it does not belong to the private key in/,
    ],
    [["-t", "/tmp/locked.pem"], 3, /locked.pem: it is protected by a passphrase/],
    [["-t", "/tmp/damaged.pem"], 3, /damaged.pem: the key is damaged/],
    [["-t", "/tmp/dsa.pem"], 3, /dsa.pem: TLS 1.3 cannot sign with a key of type DSA/],
    [["--connect", "fe80::1"], 2, /--connect "fe80::1": it lacks a port/],
    [["--connect", "192.0.2.1:70000"], 2, /not a port/],
    [["--retry", "soon"], 2, /--retry "soon": it must be a number of seconds/],
    [["--priority", "NORMAL:-VERS-TLS1.3"], 2, /rules out TLS 1.3/],
    [["--priority", "NORMAL:-AES-512-GCM"], 2, /"-AES-512-GCM" is not a name/],
    [["--frobnicate"], 2, /unknown option '--frobnicate'/],
    [["chekc"], 2, /"chekc" is not a command/],
    [["--config", "/nowhere"], 2, /\/nowhere: no such file/],
  ];
  for (const [args, status, line] of cases) {
    const run = host.unlock(args);
    expect([args, await run.status, run.log]).toEqual([
      args,
      status,
      expect.stringMatching(/^mandos-unlock: .*\n$/),
    ]);
    expect(run.stderr).toMatch(line);
  }
  const stranger = host.start([
    "setpriv",
    "--reuid=1000",
    "--regid=1000",
    "--clear-groups",
    BINARY,
  ]);
  expect(await stranger.status).toBe(3);
  expect(stranger.stderr).toMatch(/^mandos-unlock: \S+pubkey.txt: permission denied.*\n$/);
  expect(await host.networkState()).toBe(before);
});

labTest("the settings file sets defaults, and flags override it", async (lab) => {
  const first = await lab.server({ secret: "first", announce: false });
  const second = await lab.server({ secret: "second", announce: false });
  const host = await lab.host({ up: true });
  const text = `\ufeff# Ours\r\nKeyDir = ${(await lab.keys()).directory}\r\n server=${await first.address()} # near\r\n`;
  await host.write("/etc/mandos-unlock/mandos-unlock.conf", Buffer.from(text, "utf16le"));
  expect(await host.unlock().text()).toBe("first");
  expect(await host.unlock(["-c", await second.address()]).text()).toBe("second");
  expect(first.served).toBe(1);
});
