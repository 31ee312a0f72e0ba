/** Debian's client, and ours, find our server and get their secrets. */
import { randomBytes } from "node:crypto";
import { expect, type Host, labTest, QUICK, SECRET, until } from "../rig";
import { debianClient, enrolled, Ours, PORT, quickKeys } from "./ours";

const BASE = "SECURE128:!CTYPE-X.509:+CTYPE-RAWPK:!RSA:!VERS-ALL:+VERS-TLS1.3";

/** What an Avahi daemon on `host` resolves, as "protocol name port". */
async function browse(host: Host) {
  const text = await host.sh("avahi-browse --resolve --terminate --parsable _mandos._tcp");
  const rows = text.split("\n").map((line) => line.split(";"));
  return rows
    .filter((row) => row[0] === "=" && row[1] === "eth0")
    .map((row) => `${row[2]} ${row[3]} ${row[8]}`);
}

for (const suite of ["bookworm", "trixie"] as const) {
  labTest(`the client of ${suite} discovers a server that has no Avahi`, async (lab) => {
    const keys = await quickKeys(lab);
    // A global address must not hide the link-local one, which is all that a client can reach.
    const ours = await Ours.prepare(lab, { addresses: ["2001:db8::1/64"] });
    await ours.configure(enrolled(lab));
    await (await ours.start("--port", "0")).process.sees("announced");
    const host = await lab.host({ suite, up: true });
    expect(await debianClient(host, keys, "--interface=eth0").text()).toBe(SECRET);
    expect(await host.unlock([...keys.flags, "--timeout", "50"]).text()).toBe(SECRET);
  });
}

labTest("beside Avahi it announces, takes a free name, and says goodbye", async (lab) => {
  const debian = await lab.server({ args: ["--servicename", "Mandos"], port: 7000 });
  const { host, log: syslog } = await lab.serverHost();
  const ours = new Ours(lab, host);
  await ours.configure(enrolled(lab));
  await ours.start();
  await syslog.sees(/<28>mandos-unlock-server\[\d+\]: the name "Mandos" is taken on eth0/);
  await until("both servers", async () => (await browse(debian.host)).length >= 2);
  expect((await browse(debian.host)).sort()).toEqual([
    "IPv6 Mandos 7000",
    `IPv6 Mandos\\032\\0402\\041 ${PORT}`,
  ]);
  const client = await lab.host({ up: true });
  expect(await debianClient(client, await quickKeys(lab), "--interface=eth0").text()).toBe(SECRET);
  expect(await host.sh(`avahi-resolve -6 --name ${host.name}.local`)).toContain("fe80:");
  expect(await ours.stop()).toBe(0);
  await until(
    "the goodbye",
    async () => !(await debian.host.sh("avahi-browse -tp _mandos._tcp")).includes("\\0402"),
  );
});

labTest("two servers that start together end up with different names", async (lab) => {
  const servers = await Promise.all([Ours.prepare(lab), Ours.prepare(lab)]);
  for (const ours of servers) await ours.configure(enrolled(lab));
  const names = servers.map(async (ours) => (await ours.launch().sees(/announced as "(.*)"/))[1]);
  expect((await Promise.all(names)).sort()).toEqual(["Mandos", "Mandos (2)"]);
});

/** Sends back each mDNS packet that it hears, many times and damaged. */
const NOISE = `
import random, socket, struct
link = socket.if_nametoindex("eth0")
sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
sock.bind(("", 5353))
group = socket.inet_pton(socket.AF_INET6, "ff02::fb") + struct.pack("I", link)
sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group)
print("joined", flush=True)
random.seed(1)
for _ in range(5):
    heard = sock.recv(9000)
    for _ in range(300):
        packet = bytearray(heard)
        for _ in range(3): packet[random.randrange(len(packet))] = random.choice([0, 192, 12, random.randrange(256)])
        sock.sendto(packet, ("ff02::fb", 5353, 0, link))`;

labTest("damaged mDNS packets do not stop the announcing", async (lab) => {
  const host = await lab.host({ up: true });
  const noise = host.start(["python3", "-c", NOISE]);
  await noise.sees("joined");
  await Ours.run(lab, [enrolled(lab)]);
  await noise.text();
  expect(await debianClient(host, await quickKeys(lab), "--interface=eth0").text()).toBe(SECRET);
});

labTest("a link that comes later is announced with its own address", async (lab) => {
  const keys = await quickKeys(lab);
  const ours = await Ours.run(lab, [enrolled(lab)], "--servicename", "Rack 4");
  await ours.process.sees('announced as "Rack 4" on eth0');
  await lab.plug(ours.host, "eth1", { lan: "other", up: true });
  await ours.process.sees('announced as "Rack 4" on eth1');
  const host = await lab.host({ lan: "other", up: true });
  const client = debianClient(host, keys, "--interface=eth0", "--debug");
  expect(await client.text()).toBe(SECRET);
  expect(client.stderr).toContain(await ours.host.linkLocal("eth1"));
  expect(client.stderr).not.toContain(await ours.host.linkLocal("eth0"));
});

labTest("--interface, --address and --no-ipv6 narrow where it is found", async (lab) => {
  const keys = await quickKeys(lab);
  const ours = await Ours.prepare(lab, { addresses: ["192.0.2.1/24"] });
  await lab.plug(ours.host, "eth1", { lan: "other", up: true });
  await ours.configure(enrolled(lab));
  const { host } = await lab.serverHost({ addresses: ["192.0.2.2/24"] });
  const address = await ours.host.linkLocal();
  const cases = [
    [["--interface", "eth0"], `*%eth0:${PORT}`],
    [["-i", "eth0", "-a", address], `[${address}]%eth0:${PORT}`],
    [["--address", "::FFFF:192.0.2.1"], `192.0.2.1:${PORT}`],
    [["--no-ipv6"], `0.0.0.0:${PORT}`],
  ] as const;
  for (const [args, socket] of cases) {
    await (await ours.start(...args)).process.sees("on eth0");
    expect(await ours.host.sh("ss -Hltn")).toContain(socket);
    expect(await debianClient(host, keys, "--interface=eth0").text()).toBe(SECRET);
    expect(ours.process.log).not.toContain("eth1");
    await ours.stop();
  }
  await ours.start("--interface", "absent0", "--no-zeroconf");
  expect(ours.process.log).toContain("cannot bind to the interface absent0");
  expect(await (await ours.ask()).text()).toBe(SECRET);
});

labTest("every kind of key that mandos-keygen makes is accepted", async (lab) => {
  const ours = await Ours.run(lab, [], "--no-zeroconf");
  for (const type of ["ed448", "ecdsa", "rsa", "rsa-pss"]) {
    const keys = await lab.keys({ args: `${QUICK} -T ${type}` });
    await ours.reload(keys.section(SECRET));
    expect(await (await ours.ask(keys)).text()).toBe(SECRET);
  }
});

labTest("each cipher and group works, also after a HelloRetryRequest", async (lab) => {
  const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
  const pairs = [
    "AES-128-GCM:+GROUP-SECP256R1",
    "AES-256-GCM:+GROUP-SECP384R1",
    "CHACHA20-POLY1305:+GROUP-SECP521R1",
  ];
  for (const pair of pairs) {
    const client = await ours.ask(undefined, `--priority=${BASE}:-CIPHER-ALL:-GROUP-ALL:+${pair}`);
    expect(await client.text()).toBe(SECRET);
  }
  await ours.restart("SIGTERM", "--no-zeroconf", "--priority", `${BASE}:-SIGN-EDDSA-ED25519`);
  await ours.ask();
  await ours.process.sees("dropped ::1: it hung up during the handshake");
  expect(ours.process.log).not.toContain("sending the secret");
});

labTest("a large secfile arrives whole", async (lab) => {
  const keys = await quickKeys(lab);
  const ours = await Ours.prepare(lab);
  const secret = randomBytes(6 * 2 ** 20);
  await ours.host.write("/root/blob", await keys.encrypt(ours.host, secret, "-z 0"), "600");
  await ours.configure(`[client]\nkey_id = ${keys.keyId}\nsecfile = ~root/blob`);
  await ours.start("--no-zeroconf");
  expect((await (await ours.ask()).bytes()).equals(secret)).toBe(true);
});

labTest("with two servers, both clients unlock while either is down", async (lab) => {
  const keys = await quickKeys(lab);
  const servers = await Promise.all([0, 1].map(() => Ours.run(lab, [enrolled(lab)])));
  for (const { process } of servers) await process.sees("announced");
  const host = await lab.host({ up: true });
  for (const down of servers) {
    await down.stop("SIGKILL");
    expect(await debianClient(host, keys, "--interface=eth0").text()).toBe(SECRET);
    expect(await host.unlock([...keys.flags, "--timeout", "50"]).text()).toBe(SECRET);
    await (await down.start()).process.sees("announced");
  }
});
