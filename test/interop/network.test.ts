/** Late and broken networks. How fast we react is measured by `make bench`. */
import { childrenOf, expect, labTest, SECRET, until } from "../rig";

/** Rules out the periodic retry, so that only a reaction to the event can unlock. */
const NO_RETRY = ["--retry", "3600"];

labTest("the server arrives late", async (lab) => {
  const server = await lab.serverHost();
  const run = (await lab.client()).unlock(NO_RETRY);
  await run.sees("no server seen on eth0");
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
});

labTest("the carrier arrives late", async (lab) => {
  await lab.server({ secret: SECRET });
  const host = await lab.client({ plugged: false });
  const port = await lab.plug(host, "eth0", { carrier: false });
  const run = host.unlock([...NO_RETRY, "--delay", "0.2"]);
  await run.sees("no link: eth0 has no carrier");
  await lab.hub.sh(`ip link set ${port} up`);
  expect(await run.text()).toBe(SECRET);
});

for (const how of ["discovery", "--interface", "--connect"]) {
  labTest(`the NIC arrives late, with ${how}`, async (lab) => {
    const server = await lab.server({ secret: SECRET });
    const host = await lab.client({ plugged: false });
    const args = { "--interface": ["-i", "eth0"], "--connect": ["-c", await server.address()] }[
      how
    ];
    const run = host.unlock([...NO_RETRY, "--delay", "0.2", ...(args ?? [])]);
    await run.sees(
      how === "--interface"
        ? "no link: eth0 does not exist"
        : "no link: there is no network interface",
    );
    await lab.plug(host, "eth0");
    expect(await run.text()).toBe(SECRET);
    expect(await host.sh("ip -o link show up")).not.toContain("eth0");
  });
}

labTest("the link flaps, and the server was announced meanwhile", async (lab) => {
  const server = await lab.serverHost();
  const host = await lab.client({ plugged: false });
  const port = await lab.plug(host, "eth0");
  const run = host.unlock([...NO_RETRY, "--delay", "0.2"]);
  await run.sees("no server seen");
  await lab.hub.sh(
    `for i in 1 2 3; do ip link set ${port} down; ip link set ${port} up; done; ip link set ${port} down`,
  );
  await run.sees("no link");
  await server.start({ clients: [lab.section(SECRET)] });
  await lab.hub.sh(`ip link set ${port} up`);
  expect(await run.text()).toBe(SECRET);
});

labTest("the link is renamed, and restored under its new name", async (lab) => {
  const server = await lab.serverHost();
  const host = await lab.client();
  const run = host.unlock([...NO_RETRY, "--debug"]);
  await run.sees("usable links: eth0");
  await host.sh("ip link set eth0 down; ip link set eth0 name enp1s0");
  await run.sees("usable links: enp1s0");
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
  expect(
    await host.sh("cat /sys/class/net/enp1s0/operstate /proc/sys/net/ipv6/conf/enp1s0/accept_dad"),
  ).toBe("down\n1");
});

labTest("several NICs, with one fe80:: address on two of them", async (lab) => {
  const mac = "02:00:00:00:00:01";
  await Promise.all([lab.server({ lan: "a", mac }), lab.serverHost({ lan: "c" })]);
  const server = await lab.serverHost({ lan: "b", mac });
  const host = await lab.client({ lan: "a" });
  await lab.plug(host, "eth1", { lan: "b" });
  await lab.plug(host, "eth2", { lan: "c" });
  const run = host.unlock(NO_RETRY);
  await run.sees("fe80::ff:fe00:1%eth0 port 9601 refused us");
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
  expect(await host.unlock(["-c", "fe80::ff:fe00:1:9601"]).text()).toBe(SECRET);
});

for (const address of ["2001:db8::1", "fd12:3456::1"]) {
  labTest(`the server has only ${address}: a route comes and goes`, async (lab) => {
    await lab.server({ secret: SECRET, addresses: [`${address}/64`] });
    for (const up of [false, true]) {
      const host = await lab.client({ up });
      const before = await host.networkState();
      for (const args of [[], ["-c", `${address}:9601`]]) {
        const run = host.unlock([...args, "--debug"]);
        expect(await run.text()).toBe(SECRET);
        expect(run.stderr).toContain(`add route ${address}/128`);
        expect(await host.networkState()).toBe(before);
      }
    }
  });
}

labTest("an announced address does not divert traffic that has a route", async (lab) => {
  const section = lab.section(SECRET, "approved_by_default = False", "approval_delay = PT1H");
  const server = await lab.server({ clients: [section], addresses: ["fd00::1/64"] });
  const host = await lab.client();
  await lab.plug(host, "san0", { lan: "san", up: true, addresses: ["fd00::2/64"] });
  const run = host.unlock();
  await run.sees("waiting for approval");
  expect(await host.sh("ip route get fd00::1")).toContain("dev san0");
  await server.host.sh("mandos-ctl --approve client");
  expect(await run.text()).toBe(SECRET);
});

labTest("IPv4 works with IPv6 disabled, named or discovered", async (lab) => {
  await lab.server({ secret: SECRET, addresses: ["192.0.2.1/24"], args: ["--no-ipv6"] });
  const host = await lab.client();
  await host.sh(
    "echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; ip address add 192.0.2.2/24 dev eth0",
  );
  const before = await host.networkState();
  expect(await host.unlock(["-c", "192.0.2.1:9601"]).text()).toBe(SECRET);
  expect(await host.unlock().text()).toBe(SECRET);
  expect(await host.networkState()).toBe(before);
});

labTest("a host name that cannot be looked up yet is tried again", async (lab) => {
  await lab.server({ secret: SECRET, announce: false, addresses: ["192.0.2.1/24"] });
  const host = await lab.client({ up: true, addresses: ["192.0.2.2/24"] });
  const run = host.unlock(["-c", "keys.example:9601", "--retry", "1"]);
  await run.sees("keys.example port 9601 is unreachable: its name cannot be looked up");
  await host.sh("echo 192.0.2.1 keys.example >>/etc/hosts");
  expect(await run.text()).toBe(SECRET);
});

labTest("it runs beside an Avahi daemon", async (lab) => {
  await lab.server({ secret: SECRET });
  const { host } = await lab.serverHost();
  expect(await host.unlock((await lab.keys()).flags).text()).toBe(SECRET);
});

const ENDINGS = {
  SIGTERM: 143,
  SIGINT: 130,
  SIGHUP: 129,
  "a time-out": 4,
  "a crash of the worker": 0,
};
for (const [ending, status] of Object.entries(ENDINGS)) {
  labTest(`links, routes and sysctls are restored after ${ending}`, async (lab) => {
    const section = lab.section(SECRET, "approved_by_default = False", "approval_delay = PT1H");
    const server = await lab.server({ clients: [section], addresses: ["fd00::1/64"] });
    const host = await lab.client();
    await lab.plug(host, "up0", { lan: "other", up: true, addresses: ["192.0.2.2/24"] });
    await lab.plug(host, "dead0", { carrier: false });
    const before = await host.networkState();
    const run = host.unlock(status === 4 ? ["--timeout", "10"] : []);
    await run.sees("waiting for approval");
    expect(await host.sh("ip -6 route")).toContain("fd00::1 dev eth0");
    if (ending.startsWith("SIG")) run.kill(ending as NodeJS.Signals);
    if (status === 0) {
      process.kill(childrenOf(run.pid)[0], "SIGKILL");
      await run.sees("the worker ended (SIGKILL); starting another");
      await server.host.sh("mandos-ctl --approve-by-default --approval-delay PT0S client");
      await server.host.sh("mandos-ctl --approve client");
    }
    expect(await run.status).toBe(status);
    expect(await host.networkState()).toBe(before);
    expect(await host.sh("pgrep -c mandos-unlock || true")).toBe("0");
  });
}

labTest("the console is quiet while a link comes up, and only then", async (lab) => {
  const host = await lab.client({ carrier: false });
  const level = () => host.sh("cat /proc/sys/kernel/printk");
  const stopped = host.unlock(["--delay", "600", "--debug"]);
  await stopped.sees("raised eth0");
  expect(await level()).toBe("5\t4\t1\t7");
  stopped.kill();
  await stopped.status;
  expect(await level()).toBe("7\t4\t1\t7");
  await host.unlock(["--delay", "0.5"]).sees("no link");
  expect(await level()).toBe("7\t4\t1\t7");
});

labTest("a link that something else has come to use is left up", async (lab) => {
  const server = await lab.serverHost();
  const host = await lab.client();
  for (const name of ["addressed", "bridged", "connected"])
    await lab.plug(host, name, { lan: name === "connected" ? "lan" : name });
  const run = host.unlock();
  await host.linkLocal("connected");
  await host.sh(
    "ip address add 192.0.2.2/24 dev addressed; ip link add br0 type bridge; ip link set bridged master br0",
  );
  const listener = server.host.start([
    "python3",
    "-uc",
    "import socket, time; s = socket.create_server(('::', 3260), family=10); print('up'); time.sleep(999)",
  ]);
  await listener.sees("up");
  host.start([
    "bash",
    "-c",
    `exec 3<>/dev/tcp/${await server.host.linkLocal()}%connected/3260; sleep 999`,
  ]);
  await until("the connection", () => host.sh("ss -Ht state established"));
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
  const up = await host.sh("ip -o link show up");
  expect(
    ["eth0", "addressed", "bridged", "connected"].filter((name) => up.includes(` ${name}@`)),
  ).toEqual(["addressed", "bridged", "connected"]);
});

labTest("a server on a link that we do not have is reported as such", async (lab) => {
  const run = (await lab.client()).unlock(["-c", "fe80::1%eht0:9601"]);
  await run.sees("is unreachable: eht0 is not among the usable links");
  expect(run.stderr).not.toContain("no server seen");
});
