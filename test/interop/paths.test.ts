/** Networks in which the obvious way to the server is not the one that works. */
import { expect, type Host, type Lab, labTest, SECRET, until } from "../rig";
import { mdns } from "../rig/rogue";
import { Server } from "../rig/server";

const NO_RETRY = "--retry=3600";
const NEEDS_APPROVAL = ["approved_by_default = False", "approval_delay = PT1H"];

/** A server that takes no notice of routers, and cannot be reached at its link-local address. */
async function aloofServer(lab: Lab, address: string, ...settings: string[]) {
  const host = await lab.host({ up: true });
  await host.sh(`echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_ra
    ip address add ${address}/64 dev eth0`);
  const server = await Server.prepare(host);
  return server.start({
    clients: [lab.section(SECRET, ...settings)],
    args: ["--address", address],
  });
}

const hasDefaultRoute = (host: Host) =>
  until("an advertisement", () => host.sh("ip -6 route show default"));

for (const [what, script] of [
  ["says that it has no route", "true"],
  ["drops the packets", "ip route add blackhole fd00:7::/64"],
  ["leads to a host that refuses", "ip link set lo up; ip address add fd00:7::1/128 dev lo"],
]) {
  labTest(`a server on the link is reached although the default router ${what}`, async (lab) => {
    await aloofServer(lab, "fd00:7::1");
    await (await lab.advertiser("2001:db8:a::")).sh(script);
    const host = await lab.client({ up: true });
    await hasDefaultRoute(host);
    const routes = () => host.sh("ip -6 route show table all | sed 's/expires [0-9]*sec//'");
    const before = await routes();
    const named = ["fd00:7::1:9601", "fd00:7::1%eth0:9601"].map((place) => ["-c", place]);
    for (const args of [[], ...named]) {
      const run = host.unlock([...args, NO_RETRY]);
      expect([await run.text(), run.stderr]).toEqual([SECRET, ""]);
      expect(await routes()).toBe(before);
    }
  });
}

labTest("a way past the router diverts no other traffic, and needs one connection", async (lab) => {
  const server = await aloofServer(lab, "fd00:7::1", ...NEEDS_APPROVAL);
  await lab.advertiser("2001:db8:a::");
  const host = await lab.client({ up: true });
  await hasDefaultRoute(host);
  const run = host.unlock(["--retry=1", "--debug"]);
  await run.sees("waiting for approval");
  expect(await host.sh("ip route get fd00:7::1")).toContain(" via fe80:");
  await run.sees(/(: asked [\s\S]*){4}/);
  await server.host.sh("mandos-ctl --approve client");
  expect(await run.text()).toBe(SECRET);
  expect(server.log.log.match(/TCP connection from/g)).toHaveLength(1);
  expect(run.stderr).not.toContain("unreachable");
});

labTest("a host route to an announced address is neither hidden nor removed", async (lab) => {
  const server = await aloofServer(lab, "fd00:7::1", ...NEEDS_APPROVAL);
  const host = await lab.client();
  await lab.plug(host, "san0", { lan: "san", up: true });
  await host.sh("ip route add fd00:7::1 dev san0");
  const before = await host.networkState();
  const run = host.unlock();
  await run.sees("waiting for approval");
  expect(await host.sh("ip route get fd00:7::1")).toContain("dev san0");
  await server.host.sh("mandos-ctl --approve client");
  expect(await run.text()).toBe(SECRET);
  expect(await host.networkState()).toBe(before);
});

for (const [server, ours, place] of [
  ["192.0.2.1/24", "192.0.2.2/24", "192.0.2.1:9601"],
  ["fd00::1/64", "fd00::2/64", "fd00::1:9601"],
]) {
  labTest(`${place} is reached although its route leads over the wrong link`, async (lab) => {
    await lab.server({ secret: SECRET, announce: false, lan: "right", addresses: [server] });
    const host = await lab.client({ up: true, addresses: [ours.replace("2/", "3/")] });
    await lab.plug(host, "eth1", { lan: "right", up: true, addresses: [`${ours} metric 2000`] });
    expect(await host.unlock(["-c", place, NO_RETRY]).text()).toBe(SECRET);
  });
}

labTest("a router that answers late is used as soon as it does", async (lab) => {
  const router = await lab.advertiser("2001:db8:a::");
  await lab.plug(router, "eth1", { lan: "far", up: true, addresses: ["2001:db8:f::1/64"] });
  const server = await lab.server({ secret: SECRET, lan: "far", addresses: ["2001:db8:f::2/64"] });
  await server.host.sh("ip route add default via 2001:db8:f::1");
  const host = await lab.client();
  await lab.drop("icmpv6 type nd-router-advert");
  const run = host.unlock(["-c", "2001:db8:f::2:9601", NO_RETRY, "--debug"]);
  await run.sees("add route 2001:db8:f::2/128");
  await lab.drop();
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr).not.toContain("unreachable");
});

labTest("an IPv4 server on the link is reached past a gateway", async (lab) => {
  const options = { secret: SECRET, addresses: ["169.254.7.1/16"], args: ["--no-ipv6"] };
  await (await lab.server(options)).host.sh("ip route add default dev eth0");
  const host = await lab.client({ up: true, addresses: ["192.0.2.2/24"] });
  await host.sh("ip route add default via 192.0.2.1");
  for (const args of [[], ["-c", "169.254.7.1:9601"]])
    expect(await host.unlock([...args, NO_RETRY]).text()).toBe(SECRET);
});

labTest("a neighbour in a subnet that we lack is found without multicast answers", async (lab) => {
  await aloofServer(lab, "fd00:7::1");
  await lab.drop("udp sport 5353 udp dport 5353");
  expect(await (await lab.client()).unlock([NO_RETRY]).text()).toBe(SECRET);
});

const many = (count: number) => Array.from({ length: count }, (_, index) => `fd00::a${index}`);

labTest("a server that answers is not asked at all of its addresses", async (lab) => {
  const server = await lab.server({ addresses: many(12).map((address) => `${address}/64`) });
  const host = await lab.client({ up: true, addresses: ["fd00::2/64"] });
  const run = host.unlock([NO_RETRY, "--debug"]);
  await run.sees(/(: asked [\s\S]*){7}/);
  expect(server.log.log.match(/TCP connection from/g)?.length).toBeWithin(1, 9);
});

for (const count of [4, 40]) {
  labTest(`a --no-ipv6 server is reached on a host with ${count} IPv6 addresses`, async (lab) => {
    const addresses = ["192.0.2.1/24", ...many(count).map((address) => `${address}/64`)];
    await lab.server({ secret: SECRET, addresses, args: ["--no-ipv6"] });
    const host = await lab.client({ up: true, addresses: ["192.0.2.2/24"] });
    expect(await host.unlock([NO_RETRY]).text()).toBe(SECRET);
  });
}

for (const working of ["fd00::a0", "fd00::a39"]) {
  labTest(`of 40 addresses only ${working} works, discovered or by name`, async (lab) => {
    const addresses = many(40).map((address) => `${address}/64`);
    await lab.server({ secret: SECRET, addresses, args: ["--address", working] });
    const host = await lab.client();
    await host.write(
      "/etc/hosts",
      many(40)
        .map((address) => `${address} keys\n`)
        .join(""),
    );
    expect(await host.unlock().text()).toBe(SECRET);
    expect(await host.unlock(["-c", "keys:9601", "--retry=1"]).text()).toBe(SECRET);
  });
}

labTest("a link with a static address and no link-local one is asked", async (lab) => {
  const server = await lab.server({ secret: SECRET, addresses: ["fd00::1/64"] });
  const host = await lab.client();
  await host.sh(`ip link set eth0 addrgenmode none up; ip address add fd00::2/64 dev eth0 nodad`);
  const before = await host.networkState();
  for (const args of [[], ["-c", await server.address()]])
    expect(await host.unlock([...args, NO_RETRY]).text()).toBe(SECRET);
  expect(await host.networkState()).toBe(before);
});

for (const isFiltered of [false, true]) {
  const how = isFiltered ? "by multicast, when unicast is filtered" : "by unicast";
  labTest(`what a terse responder leaves out is asked for ${how}`, async (lab) => {
    // The responder is another host, and the first address leads nowhere.
    const server = await lab.server({ secret: SECRET, announce: false });
    const addresses = ["fe80::dead", await server.host.linkLocal()];
    await mdns(await lab.host({ up: true }), "terse", "Île v1.8", "Örö", "9601", ...addresses);
    await lab.drop(`udp sport 5353 udp dport ${isFiltered ? "!=" : ""} 5353`);
    expect(await (await lab.client()).unlock([NO_RETRY]).text()).toBe(SECRET);
  });
}

labTest("a path that drops frames above 1280 bytes, and sends no ICMP", async (lab) => {
  const secret = "long ".repeat(2000);
  const host = await lab.host({ up: true, addresses: ["192.0.2.1/24"] });
  // Else the switch would see packets before they are cut into frames.
  await host.sh("ip link set eth0 gso_max_segs 1");
  const server = await (await Server.prepare(host)).start({
    clients: [(await lab.keys()).serving(await (await lab.keys()).encrypt(host, secret, "-z 0"))],
  });
  const client = await lab.client({ up: true, addresses: ["192.0.2.2/24"] });
  await lab.drop("meta length > 1266");
  for (const place of [await server.address(), "192.0.2.1:9601"])
    expect(await client.unlock(["-c", place, "--timeout=60"]).text()).toBe(secret);
});

for (const how of ["we", "a hook"]) {
  labTest(`what a router advertised is undone on a link that ${how} raised`, async (lab) => {
    const odd = "AdvCurHopLimit 9; AdvLinkMTU 1300; AdvReachableTime 7000; AdvRetransTimer 700;";
    await lab.advertiser("2001:db8:a::", odd);
    const server = await lab.serverHost();
    const host = await lab.client();
    const hook = `#!/bin/sh\ncase $1 in start) ip link set eth0 up ;; stop) ip link set eth0 down ;; esac`;
    await host.write("/hooks/raise", hook, "755");
    const before = await host.networkState();
    const run = host.unlock(how === "we" ? [] : ["--network-hook-dir=/hooks"]);
    await hasDefaultRoute(host);
    expect(await host.sh("cat /proc/sys/net/ipv6/conf/eth0/hop_limit")).toBe("9");
    await server.start({ clients: [lab.section(SECRET)] });
    expect(await run.text()).toBe(SECRET);
    expect(await host.networkState()).toBe(before);
  });
}

labTest("no link or address goes missing while the kernel's tables keep changing", async (lab) => {
  const server = await lab.serverHost();
  const host = await lab.client();
  await lab.plug(host, "busy0", { lan: "busy", up: true });
  // With this many, a listing takes several messages, and a deletion shifts all that follows.
  const batch = (verb: string, net: number, count: number) =>
    Array.from(
      { length: count },
      (_, i) => `address ${verb} 10.${net}.${i >> 8}.${i & 255} dev lo\n`,
    ).join("");
  await host.write("/tmp/churn", batch("add", 1, 300) + batch("del", 1, 300));
  await host.sh("ip -batch -", batch("add", 2, 1500));
  await host.sh("ip address add 192.0.2.2/24 dev busy0");
  const run = host.unlock(["--debug", "--interface=eth0,busy0"]);
  await run.sees("usable links: eth0, busy0");
  const settled = run.stderr.length;
  await host.sh("for round in $(seq 15); do ip -batch /tmp/churn; done");
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr.slice(settled)).not.toContain("usable links");
});
