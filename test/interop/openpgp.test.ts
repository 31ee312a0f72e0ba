/** Secrets as GnuPG 2.2 (bookworm) and 2.4 (trixie), Sequoia and RNP write them. */
import { randomBytes } from "node:crypto";
import { expect, type Host, type Lab, labTest, QUICK, SECRET } from "../rig";
import type { Suite } from "../rig/host";
import type { Keys } from "../rig/keys";
import { rogueServer } from "../rig/rogue";

/** Replaces mandos-keygen's OpenPGP key. */
const gpgKey = (primary: string, subkey: string, options = "", expiry = "never") => `
  gpg="gpg -q --batch --passphrase= --pinentry-mode loopback ${options}"
  $gpg --quick-generate-key client ${primary} sign ${expiry}
  $gpg --quick-add-key $(gpg -K --with-colons 2>/dev/null | awk -F: '/^fpr/ { print $10; exit }') ${subkey} encr ${expiry}
  $gpg --armor --export >pubkey.txt; $gpg --armor --export-secret-keys >seckey.txt`;

/** One real server for many blobs: D-Bus swaps the secret. */
async function fetcher(lab: Lab, keys: Keys) {
  const server = await lab.server({
    clients: [keys.serving(Buffer.from("none yet"))],
    announce: false,
  });
  const host = await lab.client({ keys, up: true });
  return async (blob: Uint8Array, ...args: string[]) => {
    const set = `import dbus, sys
dbus.SystemBus().get_object("se.recompile.Mandos", "/clients/client").Set("se.recompile.Mandos.Client",
  "Secret", dbus.ByteArray(sys.stdin.buffer.read()), signature="ssv", dbus_interface=dbus.PROPERTIES_IFACE)`;
    await server.host.start(["python3", "-c", set], { input: blob }).bytes();
    return host.unlock(["-c", await server.address(), "--timeout=50", ...args]);
  };
}

const ALGORITHMS = {
  RSA: { args: QUICK },
  "DSA with ElGamal": { args: "--type DSA --length 2048 --subtype ELG-E --sublength 2048" },
  Curve25519: { args: QUICK, after: gpgKey("ed25519", "cv25519") },
  "P-384": { args: QUICK, after: gpgKey("nistp384", "nistp384") },
};
for (const suite of ["bookworm", "trixie"] as const) {
  for (const [name, spec] of Object.entries(ALGORITHMS)) {
    labTest(`${name}, from the GnuPG of ${suite}`, async (lab) => {
      const keys = await lab.keys({ ...spec, suite });
      const server = await lab.server({ clients: [keys.section(SECRET)], announce: false });
      const args = ["-c", await server.address(), "--require-signature", "--timeout=30"];
      expect(await (await lab.client({ keys })).unlock(args).text()).toBe(SECRET);
    });
  }

  labTest(`every compression and cipher, from the GnuPG of ${suite}`, async (lab) => {
    const keys = await lab.keys({ args: QUICK, suite });
    const [fetch, gnupg] = [await fetcher(lab, keys), await lab.host({ suite, plugged: false })];
    const secret = `${SECRET}\n`.repeat(500);
    for (const options of [
      ...["none", "zip", "zlib", "bzip2"].map((name) => `--sign --compress-algo ${name}`),
      ...["AES", "AES192", "TWOFISH"].map((name) => `--cipher-algo ${name}`),
      "--sign --armor",
      "--sign --textmode",
      "--sign --throw-keyids",
      ...(suite === "trixie"
        ? ["--sign --force-ocb"]
        : ["--cipher-algo CAST5 --sign --digest-algo SHA1"]),
    ]) {
      const run = await fetch(await keys.encrypt(gnupg, secret, options));
      expect([options, await run.text()]).toEqual([options, secret]);
    }
  });
}

for (const [name, year, expiry] of [
  ["has expired", 2001, "1y"],
  ["is from the future", 2090, "never"],
]) {
  labTest(`a key that ${name}`, async (lab) => {
    const then = `--faked-system-time ${year}0101T000000`;
    const keys = await lab.keys({
      args: QUICK,
      after: gpgKey("rsa2048", "rsa2048", `${then}!`, `${expiry}`),
    });
    const gnupg = await lab.host({ plugged: false });
    await gnupg.write("/etc/gnupg/gpg.conf", `faked-system-time ${year}0201T000000\n`);
    const server = await lab.serverHost();
    const blob = await keys.encrypt(gnupg, SECRET);
    await server.start({ clients: [keys.serving(blob)] });
    expect(await (await lab.client({ keys })).unlock(["--require-signature"]).text()).toBe(SECRET);
  });
}

const AS_SAVED = {
  CRLF: (text: string) => text.replaceAll("\n", "\r\n"),
  "CR alone and no-break spaces": (text: string) =>
    text.replaceAll("\n", "\r").replaceAll(" ", "\u00a0"),
  "a BOM": (text: string) => `\ufeff${text}`,
  "UTF-16": (text: string) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le"),
  "big-endian UTF-16 without a BOM": (text: string) => Buffer.from(text, "utf16le").swap16(),
  "text around the armour": (text: string) =>
    `Key of web1 ----- keep!\n\n${text}\n-- \nSent from my phone`,
  "indentation and no last newline": (text: string) =>
    text.replace(/^.*$/gm, "    $& \t").trimEnd(),
};
labTest("key files work as people save them", async (lab) => {
  const server = await lab.server({ secret: SECRET, announce: false });
  const [keys, host] = [await lab.keys(), await lab.host({ up: true })];
  for (const [form, save] of Object.entries(AS_SAVED)) {
    for (const name of ["pubkey.txt", "seckey.txt", "tls-pubkey.pem", "tls-privkey.pem"]) {
      await host.write(`/my keys/${name}`, save(keys.file(name).toString()));
    }
    expect([
      form,
      await host.unlock(["-d", "/my keys", "-c", await server.address()]).text(),
    ]).toEqual([form, SECRET]);
  }
});

/** Encrypts a finished OpenPGP message as it is. */
const wrap = (keys: Keys, host: Host, message: Uint8Array) =>
  keys.encrypt(host, message, "--no-literal -z0");

function signed(host: Host, keys: Keys) {
  const script = `export GNUPGHOME=$(mktemp -d); gpg -q --batch --import ${keys.directory}/seckey.txt; gpg -q --batch -z0 --sign`;
  return host.start(["sh", "-ec", script], { input: SECRET }).bytes();
}

labTest("a wrong signature, a damaged blob and an oversized secret are refused", async (lab) => {
  const [keys, stranger] = [await lab.keys({ args: QUICK }), await lab.keys()];
  const [fetch, gnupg] = [await fetcher(lab, keys), await lab.host({ plugged: false })];
  const message = await signed(gnupg, keys);
  expect(await (await fetch(await wrap(keys, gnupg, message), "--require-signature")).text()).toBe(
    SECRET,
  );
  const unsigned = await keys.encrypt(gnupg, SECRET, "");
  expect(await (await fetch(unsigned)).text()).toBe(SECRET);
  const limit = Buffer.alloc(8 * 2 ** 20, "x");
  expect((await (await fetch(await keys.encrypt(gnupg, limit))).bytes()).equals(limit)).toBe(true);

  const forged = Buffer.from(message.toString("latin1").replace("horse", "h0rse"), "latin1");
  const flipped = (blob: Buffer, at: number) =>
    blob.map((byte, index) => (index === at ? byte ^ 1 : byte));
  // Empty packets of an unknown type, which would be skipped one by one.
  const flood = Buffer.concat([Buffer.alloc(2 ** 22, "fc00", "hex"), message]);
  const bomb = (algorithm: string) =>
    keys.encrypt(gnupg, Buffer.alloc(64 * 2 ** 20), `--compress-algo ${algorithm}`);
  const cases: [Uint8Array, string, ...string[]][] = [
    [await wrap(keys, gnupg, forged), "its signature is wrong"],
    [
      await wrap(keys, gnupg, await signed(gnupg, stranger)),
      "it is signed by a key that is not in our public key file",
    ],
    [unsigned, "it is not signed", "--require-signature"],
    [flipped(unsigned, unsigned.length - 25), "it is damaged"],
    [flipped(unsigned, 100), "it is damaged"],
    [
      await keys.encrypt(gnupg, SECRET, "--rfc2440 --cipher-algo AES256"),
      "it has no integrity protection",
    ],
    [message, "it is not encrypted to our OpenPGP key"],
    [Buffer.from(SECRET), "it is not an OpenPGP message"],
    [
      await keys.encrypt(gnupg, Buffer.concat([limit, Buffer.of(0)])),
      "the secret is larger than 8 MiB",
    ],
    [flood, "it is not an OpenPGP message"],
    [await wrap(keys, gnupg, flood), "it is damaged"],
    [await keys.encrypt(gnupg, flood, "--no-literal -z9"), "it is damaged"],
    [Buffer.from("x-----BEGIN A-----\n".repeat(50_000)), "it is not an OpenPGP message"],
    [await bomb("zlib"), "the secret is larger than 8 MiB"],
    [await bomb("bzip2"), "the secret is larger than 8 MiB"],
  ];
  for (const [blob, line, ...args] of cases) {
    const run = await fetch(blob, ...args);
    await run.sees(`sent an undecryptable secret: ${line}`);
    run.kill();
    expect([await run.status, run.stdout.length]).toEqual([143, 0]);
  }
});

/** A client that has Sequoia and RNP, and fetches what they write from its own loopback. */
async function otherMakers(lab: Lab, suite: Suite) {
  const host = await lab.client({ suite, layers: ["sq,rnp"], plugged: false });
  await host.sh("ip link set lo up");
  const inKeys = (script: string, input: Uint8Array | string = "") =>
    host.start(["sh", "-ec", `cd /etc/mandos-unlock/keys; ${script}`], { input }).bytes();
  let port = 7000;
  const fetch = async (blob: Uint8Array, ...args: string[]) => {
    await rogueServer(host, "serve", ++port, blob);
    return host.unlock(["-c", `127.0.0.1:${port}`, "--timeout=30", ...args]);
  };
  /** `command` encrypts its input. With `isSigned`, the signature must count. */
  const opens = async (command: string, isSigned: boolean, secret = Buffer.from(SECRET)) => {
    const flags = isSigned ? ["--require-signature"] : [];
    const run = await fetch(await inKeys(command, secret), ...flags);
    expect([command, (await run.bytes()).equals(secret)]).toEqual([command, true]);
  };
  return { host, inKeys, fetch, opens };
}

const SEQUOIA = {
  bookworm: {
    kinds: ["cv25519", "rsa3k"],
    generate: (kind: string) => `sq key generate -u client -c ${kind} --export seckey.txt
      sq key extract-cert seckey.txt >pubkey.txt`,
    encrypt: "sq encrypt --recipient-cert pubkey.txt",
    sign: "--signer-key seckey.txt",
    unsigned: "",
  },
  trixie: {
    kinds: ["cv25519", "rsa2k", "cv25519 --profile rfc9580", "rsa2k --profile rfc9580"],
    generate: (kind: string) => `sq key generate --own-key --name client --without-password \\
        --cipher-suite ${kind} --output seckey.txt --rev-cert seckey.txt.rev
      sq key delete --cert-file seckey.txt --output pubkey.txt`,
    encrypt: "sq encrypt --for-file pubkey.txt",
    sign: "--signer-file seckey.txt",
    unsigned: "--without-signature",
  },
};
for (const suite of ["bookworm", "trixie"] as const) {
  labTest(`keys and secrets from the Sequoia of ${suite}`, async (lab) => {
    const { host, inKeys, opens } = await otherMakers(lab, suite);
    const { kinds, generate, encrypt, sign, unsigned } = SEQUOIA[suite];
    await opens(`${encrypt} ${unsigned}`, false);
    await opens(`${encrypt} ${sign} --binary`, true, randomBytes(2 ** 20));
    for (const kind of kinds) {
      await inKeys(`rm -f seckey.txt* pubkey.txt; ${generate(kind)}`);
      await opens(`${encrypt} ${sign}`, true);
      const enroll = host.unlock(["enroll", "-F", "-"], { input: SECRET });
      expect(await enroll.text()).toContain("secret =");
    }
    for (const name of ["none", "zip", "zlib", "bzip2"])
      await opens(`${encrypt} ${sign} --binary --compression ${name}`, true, randomBytes(70_000));
  });

  labTest(`keys and secrets from the RNP of ${suite}`, async (lab) => {
    const { inKeys, fetch, opens } = await otherMakers(lab, suite);
    const encrypt = "rnp --keyfile seckey.txt --password '' -r client --encrypt --output -";
    await opens(encrypt, false);
    await inKeys(`mkdir -p ~/.rnp; rnpkeys --generate-key --userid client --password '' --numbits 2048
      rnpkeys --export-key client >pubkey.txt; rnpkeys --export-key --secret client >seckey.txt`);
    for (const options of [
      "--armor",
      "--zlib --cipher AES192",
      "--bzip --cipher TWOFISH",
      "-z 0 --cipher TRIPLEDES",
      "--aead=EAX",
      "--aead=OCB --cipher AES128",
      "--aead=OCB --aead-chunk-bits 0",
    ])
      await opens(`${encrypt} --sign ${options}`, true, randomBytes(70_000));
    const run = await fetch(await inKeys(`${encrypt} --aead=OCB --cipher CAMELLIA128`, SECRET));
    await run.sees("it uses the cipher Camellia-128 with OCB, which we lack");
  });
}

for (const [name, spec] of Object.entries(ALGORITHMS)) {
  labTest(`hidden recipients, and a cipher that we lack, with ${name}`, async (lab) => {
    const keys = await lab.keys({ ...spec, suite: "bookworm" });
    const [fetch, gnupg] = [await fetcher(lab, keys), await lab.host({ plugged: false })];
    const kind = { RSA: "rsa2048", Curve25519: "cv25519", "P-384": "nistp384" }[name] ?? "elg1024";
    // Strangers with the same kind of key, whose packets we cannot tell from ours.
    const script = `gpg="gpg -q --batch --passphrase= --pinentry-mode loopback --trust-model always"
      for other in a b c d; do
        $gpg --quick-generate-key $other ed25519 sign
        $gpg --quick-add-key $(gpg -K --with-colons =$other | awk -F: '/^fpr/ { print $10; exit }') ${kind} encr
      done
      $gpg --import ${keys.directory}/pubkey.txt
      printf %s '${SECRET}' | $gpg --encrypt -R =a -R =b -R client -R =c -R =d >/tmp/middle
      printf %s '${SECRET}' | $gpg --encrypt -R =a -R =b -R =c -R =d -R client >/tmp/last`;
    await gnupg.sh(script);
    for (const file of ["/tmp/middle", "/tmp/last"])
      expect(await (await fetch(await gnupg.read(file))).text()).toBe(SECRET);
    const run = await fetch(await keys.encrypt(gnupg, SECRET, "--cipher-algo CAMELLIA256"));
    await run.sees("sent an undecryptable secret: it uses the cipher Camellia-256, which we lack");
  });
}

for (const curve of ["secp256k1", "brainpoolP384r1"]) {
  labTest(`enroll takes GnuPG's key on ${curve}, and the client its secret`, async (lab) => {
    const keys = await lab.keys({ args: QUICK, after: gpgKey(curve, curve) });
    const host = await lab.client({ keys, up: true });
    const section = host.unlock(["enroll", "-F", "-"], { input: SECRET }).text();
    const server = await lab.server({ clients: [section], announce: false });
    const run = host.unlock(["-c", await server.address(), "--require-signature"]);
    expect(await run.text()).toBe(SECRET);
  });
}
