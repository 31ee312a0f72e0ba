/** Volumes that Debian's Clevis has bound, against Debian's Tang. */
import { expect, type Host, type Lab, labTest, SECRET } from "../rig";
import { FAST_KDF } from "../rig/disks";
import { listens } from "../rig/luksrku";
import { SETTINGS } from "../rig/running";
import { bind, Tang, tangHost } from "../rig/tang";

const DISK = "/lab/disk";
const AS_KEYSCRIPT = {
  env: { CRYPTTAB_NAME: "root", CRYPTTAB_SOURCE: DISK, CRYPTTAB_KEY: "none" },
};

const format = (tools: Host, path = DISK, flags = "--luks2-metadata-size=128k") =>
  tools.sh(
    `truncate -s 20M ${path}; cryptsetup luksFormat -q ${FAST_KDF} ${flags} ${path} -`,
    SECRET,
  );

/** It has no Mandos keys. */
const client = (lab: Lab) => lab.host({ up: true, addresses: ["192.0.2.2/24"] });

const recover = (host: Host, ...args: string[]) =>
  host.unlock(["--clevis", DISK, "--retry=0.3", ...args]);

async function slotOf(host: Host, key: string | Uint8Array) {
  const said = await host.sh(`cryptsetup open -v --test-passphrase --key-file=- ${DISK}`, key);
  return Number(/Key slot (\d+)/.exec(said)?.[1]);
}

for (const suite of ["bookworm", "trixie"] as const) {
  labTest(`Tang: ${suite}'s, also with rotated keys, and not with deleted ones`, async (lab) => {
    const [server, host] = [await tangHost(lab, "192.0.2.7", { suite }), await client(lab)];
    const tang = await Tang.create(server);
    await tang.serve(server, 7500);
    await format(server);
    await bind(server, DISK, "tang", { url: "http://192.0.2.7:7500" });
    const passphrase = await server.sh(`clevis luks pass -d ${DISK} -s 1`);
    const before = await host.networkState();
    const run = recover(host, "--debug");
    expect(await run.text()).toBe(passphrase);
    expect(run.stderr).not.toContain(passphrase);
    expect(run.stderr).not.toContain("_mandos");
    expect(await host.networkState()).toBe(before);

    await server.sh(
      `/usr/libexec/tangd-rotate-keys -d ${tang.keys}; test -e ${tang.keys}/.exchange.jwk`,
    );
    expect(await recover(host).text()).toBe(passphrase);
    await server.sh(`mv ${tang.keys}/.exchange.jwk /tmp`);
    const waiting = recover(host);
    await waiting.sees(
      "Tang server 192.0.2.7 port 7500 refused us: it does not have the binding's key",
    );
    await server.sh(`mv /tmp/.exchange.jwk ${tang.keys}`);
    expect(await waiting.text()).toBe(passphrase);
  });

  labTest(`Tang: two of three by ${suite}'s Clevis, with one silent and one late`, async (lab) => {
    const [server, host] = [await tangHost(lab, "192.0.2.7", { suite }), await client(lab)];
    const tangs = await Promise.all([1, 2, 3].map(() => Tang.create(server)));
    await format(server);
    const pins = { tang: tangs.map((tang, index) => tang.at(`http://192.0.2.7:${81 + index}`)) };
    await bind(server, DISK, "sss", { t: 2, pins });
    await lab.drop("tcp dport 81");
    await tangs[1].serve(server, 82);
    const run = recover(host);
    await run.sees("have 1 of 2 shares for slot 1");
    await tangs[2].serve(server, 83);
    const passphrase = await run.text();
    expect(passphrase).toBe(await server.sh(`clevis luks pass -d ${DISK} -s 1`));

    await lab.drop();
    await host.write(SETTINGS, "clevis = yes\n");
    expect(await host.unlock(["none"], AS_KEYSCRIPT).text()).toBe(passphrase);
    expect(await host.unlock(["check", "--device", DISK]).text()).toMatch(
      /warning clevis \S+: slot 1: 2 of 3 pins opened, and it takes 2\n.*opens it \(slot 1\)/,
    );
    await lab.drop("tcp dport 82 counter", "tcp sport 82");
    const failing = host.unlock(["check", "--device", DISK, "--timeout=3"]);
    expect([await failing.status, failing.log]).toEqual([
      1,
      expect.stringMatching(/FAILED +clevis/),
    ]);
  });
}

labTest("Tang: nested pins, where what we cannot use counts as missing", async (lab) => {
  const [server, host] = [await tangHost(lab, "192.0.2.7"), await client(lab)];
  const tang = await Tang.create(server);
  await tang.serve(server);
  const [up, down, secure] = ["http://192.0.2.7", "http://192.0.2.7:81", "https://192.0.2.7"].map(
    (url) => tang.at(url),
  );
  await format(server);
  const inner = { t: 1, pins: { tang: down, sss: { t: 2, pins: { tang: [up, up] } } } };
  await bind(server, DISK, "sss", { t: 2, pins: { null: {}, tang: [secure, up], sss: inner } });
  const run = recover(host);
  expect(await slotOf(host, await run.bytes())).toBe(1);
  expect(run.stderr).toMatch(
    /counts as missing: the pin null is unsupported, and the https URL \S+ is unsupported/,
  );

  await format(server);
  await bind(server, DISK, "sss", { t: 2, pins: { null: {}, tang: up } });
  await format(server, "/lab/old", "--type luks1");
  await format(server, "/lab/unbound");
  for (const [device, cause] of [
    [DISK, "slot 1 cannot be used: the pin null is unsupported"],
    ["/lab/old", "it is LUKS1, where Clevis bindings are unsupported"],
    ["/lab/unbound", "it has no Clevis binding"],
    ["/etc/passwd", "not a valid LUKS device"],
    ["/dev/none", "no such file"],
  ]) {
    const refused = host.unlock(["--clevis", device]);
    expect([await refused.status, refused.stderr]).toEqual([2, expect.stringContaining(cause)]);
  }
});

labTest("Tang: LUKS1 is named as unsupported, and works once it is converted", async (lab) => {
  const [server, host] = [await tangHost(lab, "192.0.2.7"), await client(lab)];
  const tang = await Tang.create(server);
  await tang.serve(server);
  await format(server, DISK, "--type luks1");
  await bind(server, DISK, "tang", tang.at("http://192.0.2.7:"));
  await host.write(SETTINGS, "clevis = yes\n");
  expect(await host.unlock(["status", "--device", DISK]).text()).toContain("it is LUKS1, where");
  await server.sh(`clevis luks unbind -f -s 1 -d ${DISK}; luksmeta nuke -f -d ${DISK}
    cryptsetup convert -q --type luks2 ${DISK}`);
  await bind(server, DISK, "tang", tang.at("http://192.0.2.7:"));
  expect(await slotOf(host, await recover(host).bytes())).toBe(1);
});

labTest("Tang: URLs as people write them, and names by DNS and /etc/hosts", async (lab) => {
  const router = await lab.router();
  await router
    .start("dnsmasq -d --no-resolv --host-record=tang.example,198.51.100.2".split(" "))
    .sees("started");
  const server = await tangHost(lab, "198.51.100.2", { lan: "far" });
  await lab.plug(server, "eth1", { up: true, addresses: ["fd00:7::1/64"] });
  await server.sh("ip route add default via 198.51.100.1");
  const tang = await Tang.create(server);
  await tang.serve(server);
  const host = await client(lab);
  await host.sh(`ip route add default via 192.0.2.1; echo nameserver 192.0.2.1 >/etc/resolv.conf
    echo 198.51.100.2 listed >>/etc/hosts`);
  const urls = [
    ...["tang.example", "HTTP://Tang.Example:80/", "http://listed", "http://[fd00:7::1]"],
    `http://[${await server.linkLocal("eth1")}%25eth0]:80`,
  ];
  await format(server);
  await bind(server, DISK, "sss", {
    t: urls.length,
    pins: { tang: urls.map((url) => tang.at(url)) },
  });
  expect(await slotOf(host, await recover(host).bytes())).toBe(1);
});

/** Each port answers in another wrong way. */
const LIARS = `import json, socket, threading
def reply(body): return b"HTTP/1.1 200 OK\\r\\nContent-Length: %d\\r\\n\\r\\n%s" % (len(body), body)
def off_curve(key): return reply(json.dumps({**key, "y": key["x"]}).encode())
ways = [off_curve, lambda key: reply(json.dumps(key).encode()), lambda key: b"HTTP/1.1 200 OK\\r\\n\\r\\n" + b"x" * 999999,
  lambda key: b"SSH-2.0-\\x1b[2J\\r\\n", lambda key: b"HTTP/1.1 503 Busy\\r\\n\\r\\n", lambda key: reply(b"{}")[:-1]]
def serve(listener, way):
  while True:
    with listener.accept()[0] as peer:
      text = b""
      while not text.endswith(b"}"): text += peer.recv(4096)
      try: peer.sendall(way(json.loads(text.split(b"\\r\\n\\r\\n")[1])))
      except OSError: pass
for port, way in enumerate(ways, 81): threading.Thread(target=serve, args=(socket.create_server(("", port)), way)).start()`;

labTest("Tang: replies are bounded and their points validated", async (lab) => {
  const [server, host] = [await tangHost(lab, "192.0.2.7"), await client(lab)];
  const tang = await Tang.create(server);
  await format(server);
  const pins = [80, 81, 82, 83, 84, 85, 86].map((port) => tang.at(`http://192.0.2.7:${port}`));
  await bind(server, DISK, "sss", { t: 1, pins: { tang: pins } });
  server.start(["python3", "-c", LIARS]);
  await listens(server, 86);
  const run = recover(host);
  for (const _ of pins) await run.sees("Tang server");
  await tang.serve(server);
  expect(await slotOf(host, await run.bytes())).toBe(1);
  for (const line of [
    "81 sent a useless reply: it is not a valid point on P-521",
    "82 sent a useless reply: it does not open the binding",
    "83 broke off: its reply is longer than 16 KiB",
    "84 broke off: it does not speak HTTP",
    "85 broke off: it answered with HTTP status 503",
    "86 broke off: it hung up within its reply",
  ])
    expect(run.stderr).toContain(line);
});

labTest("Tang: off unless it is set, beside Mandos, and past a stale binding", async (lab) => {
  const [server, host] = [await tangHost(lab, "192.0.2.7"), await client(lab)];
  await host.install(await lab.keys());
  const tang = await Tang.create(server);
  const first = await tang.serve(server);
  await format(server);
  for (const port of [80, 81])
    await bind(server, DISK, "tang", tang.at(`http://192.0.2.7:${port}`));
  const mandos = await lab.server({ secret: SECRET });
  expect(await host.unlock(["none"], AS_KEYSCRIPT).text()).toBe(SECRET);
  expect(first.log).toBe("");
  expect(await host.unlock(["status", "--device", DISK]).text()).toMatch(
    /slot 1, 2 is bound to 192.0.2.7:80, 192.0.2.7:81\n.*to use it, put "clevis = yes"/,
  );

  const stale = await recover(host).text();
  await server.sh(
    `printf other >/tmp/new; cryptsetup luksChangeKey ${FAST_KDF} -S 1 -d - ${DISK} /tmp/new`,
    stale,
  );
  await host.write(SETTINGS, "clevis = yes\nretry = 0.3\n");
  expect(await host.unlock(["none"], AS_KEYSCRIPT).text()).toBe(SECRET);
  await mandos.stop();
  const run = host.unlock(["none"], AS_KEYSCRIPT);
  await run.sees("root rejected the secret from Tang server 192.0.2.7 port 80: that Clevis");
  await tang.serve(server, 81);
  expect(await slotOf(host, await run.bytes())).toBe(2);
});
