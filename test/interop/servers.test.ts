/** Several servers at once, and what the console says of each. */
import { expect, labTest, QUICK, SECRET } from "../rig";
import { mdns, rogueServer } from "../rig/rogue";

const NEEDS_APPROVAL = ["approved_by_default = False", "approval_delay = PT10H"];

labTest("no bad server delays a good one, and the console tells them apart", async (lab) => {
  const [keys, other] = [await lab.keys(), await lab.keys({ args: QUICK })];
  const host = await lab.client();
  const rogue = await lab.host({ up: true });
  const [good, stall] = await Promise.all([
    lab.serverHost(),
    rogueServer(rogue, "stall", 7001),
    rogueServer(rogue, "garbage", 7002),
    rogueServer(rogue, "ancient", 7003),
    lab.server({ port: 9001 }),
    lab.server({ port: 9002, clients: [keys.section(SECRET, ...NEEDS_APPROVAL)] }),
    lab.server({ port: 9003, clients: [keys.serving(await other.encrypt(host, "theirs"))] }),
    lab.server({ port: 9004, clients: [keys.section(SECRET, "enabled = False")] }),
  ]);
  const named = [7001, 7002, 7003, 7004].map(
    async (port) => `--server=${await rogue.linkLocal()}:${port}`,
  );
  const run = host.unlock([
    ...(await Promise.all(named)),
    "--server=[fe80::dead]:7005",
    "--retry=1",
  ]);
  await run.sees("port 9002 has sent no secret yet; it may be waiting for approval");
  await good.start({ clients: [keys.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
  await stall.sees("connected");
  for (const line of [
    /port 7002 failed the TLS handshake: it does not speak TLS/g,
    /port 7003 failed the TLS handshake: it offers only OpenPGP certificates, as servers did before 2019/g,
    /port 7004 is unreachable/g,
    /port 9001 refused us: is key ID \w{8}\.\.\. known and enabled there\?/g,
    /port 9003 sent an undecryptable secret: it is not encrypted to our OpenPGP key/g,
    /port 9004 refused us/g,
  ]) {
    expect([line, run.stderr.match(line)?.length]).toEqual([line, 1]);
  }
  expect(run.stderr).toMatch(/^[ -~\n]*$/);
});

labTest("a stalled handshake and a silent address have deadlines", async (lab) => {
  const rogue = await lab.host({ up: true });
  await rogueServer(rogue, "stall");
  const host = await lab.client({ up: true });
  // With a neighbour entry, packets leave and nothing ever comes back.
  await host.sh("ip neighbour add fe80::dead lladdr 02:00:00:00:de:ad dev eth0");
  const run = host.unlock([
    "--server",
    `${await rogue.linkLocal()}:7000`,
    "--server",
    "fe80::dead:1",
  ]);
  await run.sees(/(no answer within 10 s[\s\S]*){2}/);
  expect(run.stderr).toContain("port 7000 failed the TLS handshake: no answer within 10 s");
  expect(run.stderr).toContain("port 1 is unreachable: no answer within 10 s");
});

labTest("a blob that never ends has a deadline", async (lab) => {
  const host = await lab.client({ plugged: false });
  await rogueServer(host, "linger");
  await host.unlock(["-c", "127.0.0.1:7000"]).sees("broke off: no answer within 60 s", 120_000);
});

labTest("an approval outlasts every deadline, on one connection", async (lab) => {
  const server = await lab.server({ clients: [lab.section(SECRET, ...NEEDS_APPROVAL)] });
  const host = await lab.client();
  const run = host.unlock();
  await run.sees("waiting for approval");
  // Two keep-alive probes are 20 s apart, twice the longest deadline.
  await host.sh(
    `until ss -Htin | grep -Eq 'lastrcv:(2[1-9]|[3-9][0-9])[0-9]{3}'; do sleep 0.5; done`,
  );
  await server.host.sh("mandos-ctl --approve client");
  expect(await run.text()).toBe(SECRET);
  expect(server.log.log.match(/TCP connection from/g)).toHaveLength(1);
});

labTest("a server that dies during an approval is noticed", async (lab) => {
  const server = await lab.server({ clients: [lab.section(SECRET, ...NEEDS_APPROVAL)] });
  const run = (await lab.client()).unlock();
  await run.sees("waiting for approval");
  await server.host.sh("ip link set eth0 down");
  await run.sees(/port 9601 broke off/);
  await lab.server({ secret: SECRET });
  expect(await run.text()).toBe(SECRET);
});

for (const port of [9602, 9601]) {
  labTest(`a server that restarts on port ${port} is found again`, async (lab) => {
    const server = await lab.server({ clients: [lab.section(SECRET, ...NEEDS_APPROVAL)] });
    const run = (await lab.client()).unlock(["--retry", "3600"]);
    await run.sees("waiting for approval");
    await server.stop("SIGKILL");
    await run.sees("broke off");
    await server.start({ port, clients: [lab.section(SECRET)] });
    expect(await run.text()).toBe(SECRET);
  });
}

labTest("--server adds to discovery, and --connect replaces it", async (lab) => {
  const announced = await lab.server({ secret: SECRET });
  const hidden = await lab.server({ announce: false });
  const host = await lab.client();
  const only = host.unlock(["--connect", await hidden.address(), "--timeout", "3"]);
  expect(await only.status).toBe(4);
  expect(announced.served).toBe(0);
  expect(await host.unlock(["--server", await hidden.address()]).text()).toBe(SECRET);
});

for (const args of [["flood"], ["flood", "answer"]]) {
  labTest(
    `false announcements cannot starve the true server: ${args.join(" and ")}`,
    async (lab) => {
      // Avahi itself does not survive this flood, so the switch keeps it from the server.
      const server = await lab.serverHost({ isolated: true });
      const flood = await mdns(await lab.host({ up: true, isolated: true }), ...args);
      const host = await lab.client();
      const run = host.unlock();
      await flood.sees("sent 8000");
      expect(Number(await host.sh("ss -Htan | wc -l"))).toBeWithin(16, 129);
      await server.start({ clients: [lab.section(SECRET)] });
      expect(await run.text()).toBe(SECRET);
      expect(run.stderr.split("\n").length).toBeLessThan(35);
    },
  );
}

labTest("announcements that are costly to decode keep no server from us", async (lab) => {
  await lab.server({ secret: SECRET, isolated: true });
  await mdns(await lab.host({ up: true, isolated: true }), "chains");
  const run = (await lab.client()).unlock(["--timeout=120"]);
  expect([await run.text(), run.stderr]).toEqual([SECRET, expect.not.stringContaining("worker")]);
});

for (const [how, what] of [
  ["guess", "with the ID of our question"],
  ["afar", "from an address on the link"],
]) {
  labTest(`a unicast answer counts only ${what}`, async (lab) => {
    await mdns(await lab.host({ up: true }), how);
    const run = (await lab.client()).unlock(["discover"]);
    expect((await run.text()).match(/right|wrong/g)).toEqual(["right"]);
  });
}

labTest("a name from the network reaches the console as plain text", async (lab) => {
  await mdns(await lab.host({ up: true }), "announce", "evil\x1b[2J\x07\nroot\u009b", "7000");
  const run = (await lab.client()).unlock(["discover"]);
  expect(await run.text()).toContain("evil\\x1b[2J\\x07\\x0aroot\\x9b");
  expect(run.log).toMatch(/^[ -~\n]*$/);
});
