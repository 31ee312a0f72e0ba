/** Our TLS server against GnuTLS and OpenSSL. */
import { randomBytes } from "node:crypto";
import { expect, type Lab, labTest, QUICK, SECRET } from "../rig";

const BASE = "SECURE128:!CTYPE-X.509:+CTYPE-RAWPK:!RSA:!VERS-ALL:+VERS-TLS1.3";

const certtool = (options: string) => `
  certtool --generate-privkey --no-text ${options} --outfile tls-privkey.pem 2>/dev/null
  certtool --load-privkey tls-privkey.pem --pubkey-info --no-text --outfile tls-pubkey.pem`;

const KEYS = {
  "EDDSA-ED25519": { args: "-T ed25519" },
  "EDDSA-ED448": { args: "-T ed448" },
  "ECDSA-SECP384R1-SHA384": { args: "-T ecdsa" },
  "RSA-PSS-RSAE-SHA256": { args: "-T rsa" },
  "RSA-PSS-SHA256": { args: "-T rsa-pss" },
  "ECDSA-SECP256R1-SHA256": { after: certtool("--key-type ecdsa --curve secp256r1") },
  "ECDSA-SECP521R1-SHA512": { after: certtool("--key-type ecdsa --curve secp521r1") },
  "RSA-PSS-SHA384": { after: certtool("--key-type rsa-pss --hash sha384 --salt-size 48") },
  "RSA-PSS-SHA512": { after: certtool("--key-type rsa-pss --hash sha512") },
};
for (const [scheme, spec] of Object.entries(KEYS)) {
  labTest(`a TLS key that signs with ${scheme}, against both Debians`, async (lab) => {
    const keys = await lab.keys({ ...spec, args: `${QUICK} ${"args" in spec ? spec.args : ""}` });
    const host = await lab.client({ keys, up: true });
    for (const suite of ["bookworm", "trixie"] as const) {
      const server = await lab.server({ suite, clients: [keys.section(SECRET)], announce: false });
      const run = host.unlock(["-c", await server.address(), "--debug", "--timeout", "30"]);
      expect(await run.text()).toBe(SECRET);
      expect(run.stderr).toContain(scheme);
    }
  });
}

for (const suite of ["bookworm", "trixie"] as const) {
  labTest(`--priority picks each cipher and group, with the GnuTLS of ${suite}`, async (lab) => {
    const server = await lab.server({ suite, secret: SECRET, announce: false });
    const host = await lab.client({ up: true });
    // The server sends no share for P-384 or P-521, so those take a HelloRetryRequest.
    for (const group of ["X25519", "SECP256R1", "SECP384R1", "SECP521R1"]) {
      for (const cipher of ["AES-128-GCM", "AES-256-GCM", "CHACHA20-POLY1305"]) {
        const priority = `${BASE}:-GROUP-ALL:+GROUP-${group}:-CIPHER-ALL:+${cipher}`;
        const run = host.unlock([
          "-c",
          await server.address(),
          "--debug",
          "--timeout=20",
          "--priority",
          priority,
        ]);
        expect(await run.text()).toBe(SECRET);
        expect(run.stderr).toContain(`${cipher}, ${group}`);
      }
    }
  });
}

const CLASHES = [
  [`${BASE}:-CIPHER-ALL:+AES-128-GCM`, `${BASE}:-AES-128-GCM`, "no cipher in common"],
  [`${BASE}:-GROUP-ALL:+GROUP-FFDHE3072`, BASE, "no key exchange group in common"],
  [BASE, "SECURE256:+CTYPE-RAWPK", "no signature algorithm for our key in common"],
  ["NORMAL:-VERS-TLS1.3:+CTYPE-RAWPK", BASE, "it does not offer TLS 1.3"],
  ["NORMAL", BASE, "it does not accept raw public keys"],
];
for (const [theirs, ours, line] of CLASHES) {
  labTest(`priorities that clash: ${line}`, async (lab) => {
    const server = await lab.server({
      secret: SECRET,
      announce: false,
      args: ["--priority", theirs],
    });
    const run = (await lab.client()).unlock(["-c", await server.address(), "--priority", ours]);
    await run.sees(`failed the TLS handshake: ${line}`);
    await server.log.sees(/Handshake failed.*alert/);
    expect(server.served).toBe(0);
  });
}

async function openssl(lab: Lab, step: number, options: string, length = 40_000) {
  const peer = await lab.host({ suite: "trixie", up: true });
  const keys = await lab.keys();
  const secret = randomBytes(length).toString("hex");
  const blob = await keys.encrypt(peer, secret, "--sign --armor");
  const client = `openssl s_client -connect 127.0.0.1:4433 -tls1_3 -enable_server_rpk ${options}`;
  const relay = peer.start([
    "python3",
    "/project/test/rig/relay.py",
    "7000",
    String(step),
    ...client.split(" "),
  ]);
  await relay.sees("listening");
  const run = (await lab.client()).unlock(["-c", `${await peer.linkLocal()}:7000`, "--debug"]);
  await relay.sees("version line b'1\\r\\n'");
  return { relay, run, blob, secret };
}

const OPENSSL = {
  "its defaults": [65536, "-brief"],
  "small padded records, one byte at a time": [1, "-brief -max_send_frag 512 -record_padding 200"],
  "a HelloRetryRequest and ChaCha20": [
    65536,
    "-brief -groups X448:P-521 -ciphersuites TLS_CHACHA20_POLY1305_SHA256",
  ],
  "no compatibility mode": [
    65536,
    "-brief -no_middlebox -groups P-384 -ciphersuites TLS_AES_128_GCM_SHA256",
  ],
} as const;
for (const [name, [step, options]] of Object.entries(OPENSSL)) {
  labTest(`OpenSSL's raw-key client, with ${name}`, async (lab) => {
    const { relay, run, blob, secret } = await openssl(lab, step, `${options} -nocommands`);
    await relay.sees("Peer used raw public key");
    relay.type(blob);
    relay.child.stdin.end();
    expect(await run.text()).toBe(secret);
  });
}

for (const [name, groups] of [
  ["at once", "X25519MLKEM768"],
  ["after a HelloRetryRequest", "X448:X25519MLKEM768"],
]) {
  labTest(`OpenSSL's raw-key client agrees on X25519MLKEM768 ${name}`, async (lab) => {
    const options = `-brief -nocommands -groups ${groups}`;
    const { relay, run, blob, secret } = await openssl(lab, 65536, options);
    await relay.sees("Negotiated TLS1.3 group: X25519MLKEM768");
    relay.type(blob);
    relay.child.stdin.end();
    expect(await run.text()).toBe(secret);
    expect(run.stderr).toContain(", X25519MLKEM768, ");
  });
}

labTest("OpenSSL's raw-key client, with key updates", async (lab) => {
  // It takes any read that starts with K or Q for a command, so the blob must fit in one.
  const { relay, run, blob, secret } = await openssl(lab, 65536, "-msg", 16);
  await relay.sees("Server-to-client raw public key negotiated");
  relay.type("K\n");
  await relay.sees(/<<< .*KeyUpdate/);
  relay.type("k\n");
  await relay.sees(/>>> .*KeyUpdate/);
  relay.type(blob);
  relay.child.stdin.end();
  expect(await run.text()).toBe(secret);
});
