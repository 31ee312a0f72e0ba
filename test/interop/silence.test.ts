/** A port that has a carrier but passes no frames. `make bench` measures how soon we get through. */
import { expect, labTest, SECRET, until } from "../rig";
import { mdns } from "../rig/rogue";

const EVERYTHING = "meta length > 0";
const UNICAST_ANSWERS = "udp sport 5353 udp dport != 5353";

const gaps = (times: number[]) => times.slice(1).map((time, index) => time - times[index]);

labTest("one-shot questions keep the pace of --retry, and the others back off", async (lab) => {
  const watch = await mdns(await lab.host({ up: true }), "watch");
  (await lab.client({ up: true })).unlock(["--retry=2"]);
  const [oneShot, shared]: number[][] = [[], []];
  while (shared.length < 5) {
    const [, time, port] = await watch.sees(/question ([\d.]+) (\d+)\n/);
    (port === "5353" ? shared : oneShot).push(Number(time));
  }
  // Lower bounds only, with room for the watcher itself being late.
  for (const [index, gap] of gaps(shared).entries()) expect(gap).toBeGreaterThan(2 ** index - 0.5);
  expect(oneShot.length).toBeGreaterThan(7);
  expect(oneShot.length).toBeLessThan((shared[4] - oneShot[0]) / 1.6 + 3);
  const steady = gaps(oneShot).slice(1);
  expect(Math.max(...steady) - Math.min(...steady)).toBeGreaterThan(0.02);
});

labTest("after a silence, the next one-shot question finds the server", async (lab) => {
  await lab.server({ secret: SECRET });
  const host = await lab.client();
  await lab.drop(EVERYTHING);
  const run = host.unlock(["--retry=1", "--debug"]);
  await until("a dozen questions", () => run.stderr.split(": asked ").length > 12);
  // No announcement, and no answer to a question that has backed off, can get through.
  await lab.drop("udp sport 5353 udp dport 5353");
  expect(await run.text()).toBe(SECRET);
});

labTest(
  "after a silence, a server in a subnet that we lack is asked to prove itself",
  async (lab) => {
    await lab.server({ secret: SECRET, addresses: ["fd00:7::1/64"] });
    const [host, watcher] = [await lab.client(), await lab.host({ up: true })];
    const watch = await mdns(watcher, "watch");
    // The watcher's frames pass, so the link is not silent as a whole.
    await lab.drop("ip6 saddr fd00:7::1");
    const run = host.unlock(["--retry=1", "--debug"]);
    await watch.sees(/( 5353\n[\s\S]*){6}/);
    const healed = watch.log.length;
    await lab.drop();
    expect(await run.text()).toBe(SECRET);
    // The next question of the back-off would come after thirty one-shot ones.
    expect(watch.log.slice(healed).split("question").length).toBeLessThan(20);
  },
);

labTest("a first frame that comes late starts all questions over", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const host = await lab.client();
  await lab.drop(EVERYTHING);
  const run = host.unlock(["--retry=3600", "--debug"]);
  await until("six questions of each kind", () => run.stderr.split(": asked ").length > 12, 90_000);
  const asked = run.stderr.length;
  await lab.drop(UNICAST_ANSWERS);
  await server.host.sh("bash -c 'echo >/dev/udp/ff02::1%eth0/9'");
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr.slice(asked)).toContain("usable links: eth0");
});

labTest(
  "a named server is reached after a silence, and the console has words for it",
  async (lab) => {
    const server = await lab.server({
      secret: SECRET,
      announce: false,
      addresses: ["192.0.2.1/24"],
    });
    const host = await lab.client({ up: true, addresses: ["192.0.2.2/24"] });
    await lab.drop(EVERYTHING);
    const named = [await server.address(), "192.0.2.1:9601"];
    const runs = named.map((place) => host.unlock(["--connect", place, "--retry=1"]));
    for (const run of runs)
      await run.sees(/is unreachable: (no host answers at that address|no answer within 10 s)\n/);
    await lab.drop();
    for (const run of runs) expect(await run.text()).toBe(SECRET);
  },
);

labTest("a server that lost packets have hidden is tried again before --retry", async (lab) => {
  const server = await lab.server({ secret: SECRET, announce: false });
  const host = await lab.client({ up: true });
  await lab.drop(EVERYTHING);
  const run = host.unlock(["--connect", await server.address(), "--retry=3600"]);
  await run.sees("is unreachable");
  await lab.drop();
  expect(await run.text()).toBe(SECRET);
});

labTest("routers are solicited steadily while a named server may need one", async (lab) => {
  const router = await lab.advertiser("2001:db8:a::", "UnicastOnly on;");
  await lab.plug(router, "eth1", { lan: "far", up: true, addresses: ["2001:db8:f::1/64"] });
  const server = await lab.server({ secret: SECRET, lan: "far", addresses: ["2001:db8:f::2/64"] });
  await server.host.sh("ip route add default via 2001:db8:f::1");
  const host = await lab.client();
  const before = await host.networkState();
  await lab.drop(EVERYTHING);
  const run = host.unlock(["--connect", "2001:db8:f::2:9601"]);
  // Left alone, the kernel would send the sixth after two minutes.
  const sent = "awk '/Icmp6OutRouterSolicits/ { print $2 }' /proc/net/snmp6";
  await host.sh(`timeout 90 sh -c "$(cat)"`, `until [ $(${sent}) -ge 6 ]; do sleep 0.5; done`);
  await lab.drop();
  expect(await run.text()).toBe(SECRET);
  expect(await host.networkState()).toBe(before);
});

labTest("a server that answers mDNS, but no connection, is named on the console", async (lab) => {
  await lab.server({ secret: SECRET });
  await lab.drop("tcp dport 9601");
  const run = (await lab.client()).unlock(["--retry=2"]);
  await run.sees("port 9601 is unreachable: no answer within 10 s");
  await lab.drop();
  expect(await run.text()).toBe(SECRET);
});

labTest("a server that is neither announced nor there any more is forgotten", async (lab) => {
  const other = await lab.host({ up: true });
  await mdns(other, "brief", "7000");
  const run = (await lab.client()).unlock(["--retry=1", "--debug"]);
  await run.sees("port 7000 is unreachable: nothing accepts connections there");
  await run.sees("port 7000 is no longer announced");
  const forgotten = run.stderr.length;
  await run.sees(/(: asked [\s\S]*){4}/);
  expect(run.stderr.slice(forgotten)).not.toContain("port 7000");
});

labTest("a server that takes connections outlives its announcement", async (lab) => {
  const server = await lab.server({ announce: false });
  await mdns(server.host, "brief", "9601");
  const run = (await lab.client()).unlock(["--retry=1", "--debug"]);
  await until("ten refusals", () => run.stderr.split("refused us").length > 10);
  expect(run.stderr).not.toContain("no longer announced");
});
