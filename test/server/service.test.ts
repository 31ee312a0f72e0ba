/** The server as a process: flags, privileges, logs, reloading and the ways to start it. */
import { readdirSync, readFileSync } from "node:fs";
import { version } from "../../package.json";
import { expect, labTest, SECRET, until } from "../rig";
import { absent, enrolled, Ours, PORT, quickKeys, SERVER } from "./ours";

const ALONE = ["--no-dbus", "--no-zeroconf"];

/** Runs its arguments with a socket on descriptor 7, bound but not listening. */
const WITH_SOCKET = `
import os, socket, sys
sock = socket.socket(socket.AF_INET6)
sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
sock.bind(("::1", ${PORT}))
os.dup2(sock.fileno(), 7)
os.execv(sys.argv[1], sys.argv[1:])`;

labTest("--version, --check, and mistakes that name their place", async (lab) => {
  const ours = await Ours.prepare(lab);
  const run = async (...args: string[]) => {
    const process = ours.host.start([SERVER, ...args]);
    return `${await process.status} ${process.log.trim()}`;
  };
  expect(await run("--version")).toBe(`0 mandos-unlock-server ${version}`);
  // These are the files that Debian ships.
  expect(await run("--check")).toMatch(/^0 .*self-test passed.*valid; clients: 0/s);
  await ours.host.sh(
    "sed -i -E 's/^;//' /etc/mandos/*.conf; echo x >/etc/keys/mandos/bar-secret.bin",
  );
  expect(await run("--check")).toMatch(/^0 .*valid; clients: 2/s);
  expect(await run("--port", "http")).toMatch(/^2 .*--port: "http" is not a port/);
  for (const flag of ["-v", "--vers"]) expect(await run(flag)).toBe(await run("--version"));
  expect(await run("--ch", "--i", "eth0", "--debugl=WARN", "--servicename", "--no-z")).toMatch(
    /^0 /,
  );
  expect(await run("--no-")).toMatch(/^2 .*--no- could be --no-dbus or /);
  expect(await run("disabel", "a")).toMatch(/^2 .*"disabel" is not a command/);
  expect(await run("--nonsense")).toMatch(/^2 .*unknown option/);
  expect(await run("--configdir", "/none")).toMatch(/^2 .*\/none\/clients.conf: no such file/);
  expect(await run("--socket", "0", "--foreground")).toMatch(/^1 .*cannot listen on descriptor 0/s);
  await ours.configure(absent("a", "interval = soon"));
  expect(await run()).toMatch(/^2 .*clients.conf:8: interval: it must be a duration/);
  await ours.host.write("/etc/mandos/mandos.conf", "[DEFAULT]\n\npriority = NORMAL:+WRONG\n");
  expect(await run()).toMatch(/^2 .*mandos.conf:3: priority: "\+WRONG"/);
});

labTest("it needs no root, bus or Avahi on loopback", async (lab) => {
  const keys = await quickKeys(lab);
  const host = await lab.host({ plugged: false });
  await host.write("/tmp/demo/clients.conf", await enrolled(lab, "checker = true"));
  await host.sh("chown -R nobody /tmp/demo");
  const nobody = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"];
  const places = ["--configdir", "/tmp/demo", "--statedir", "/tmp/demo"];
  for (const address of ["::1", "127.0.0.1"]) {
    const server = host.start([
      ...nobody,
      SERVER,
      "--foreground",
      ...ALONE,
      "--address",
      address,
      ...places,
    ]);
    const [, port] = await server.sees(/port (\d+)\n/);
    expect(await host.unlock([...keys.flags, "--connect", `${address}:${port}`]).text()).toBe(
      SECRET,
    );
    await server.sees("sending the secret");
    expect(server.stderr.replaceAll("mandos-unlock-server: ", "")).toBe(
      `listening on ${address} port ${port}\nsending the secret to client at ${address}\n`,
    );
    server.kill("SIGHUP");
    await server.sees("reloaded; clients: 1");
    server.kill("SIGINT");
    expect(await server.status).toBe(0);
  }
});

labTest("it gives up root in every thread, and logs no secret", async (lab) => {
  const { host, log: syslog } = await lab.serverHost();
  const ours = new Ours(lab, host);
  const section = await enrolled(lab);
  await ours.configure(section);
  await ours.start();
  expect(await (await ours.ask()).text()).toBe(SECRET);
  const uid = await host.sh("id -u _mandos");
  const tasks = `/proc/${ours.process.pid}/task`;
  for (const thread of readdirSync(tasks)) {
    const status = readFileSync(`${tasks}/${thread}/status`, "utf8");
    expect(status).toContain(`Uid:${`\t${uid}`.repeat(4)}\n`);
    expect(status).toMatch(/^CapPrm:\t0+$/m);
  }
  // A secret that lost its indentation is the likeliest to be quoted in an error.
  expect(await ours.reload(section.replace(/\n\s+/g, "\n"))).toContain("not reloaded");
  await syslog.sees(/<30>.*sending the secret to client.*<27>[^\n]*not reloaded/s);
  const written = ours.process.log + syslog.log + (await host.sh("cat /var/lib/mandos/state.?"));
  const lines = section.match(/^\s+[\w+/]{40,}/gm) ?? [];
  expect(lines.length).toBeGreaterThan(5);
  for (const line of lines)
    expect(written.toLowerCase()).not.toContain(line.trim().slice(0, 16).toLowerCase());
});

labTest("SIGHUP reads root's files again, and a bad one changes nothing", async (lab) => {
  const ours = await Ours.run(lab, [absent("a")], "--no-zeroconf");
  expect(await ours.reload(enrolled(lab))).toBe("reloaded; clients: 1");
  expect(await ours.enabledNames()).toEqual(["client"]);
  expect(await ours.reload(absent("b"), "[c]\nkey_id = 12\nsecret = AAAA")).toMatch(
    /^not reloaded.*clients.conf:11: key_id/,
  );
  await ours.host.write("/etc/mandos/mandos.conf", "[DEFAULT]\nzeroconf\n");
  expect(await ours.reload(absent("b"))).toMatch(/^not reloaded.*mandos.conf:2: /);
  expect(await ours.enabledNames()).toEqual(["client"]);
  expect(await (await ours.ask()).text()).toBe(SECRET);
  await ours.host.write("/etc/mandos/mandos.conf", "[DEFAULT]\nservicename = Other\n");
  await ours.reload(absent("b"));
  expect(ours.process.log).toContain("the new value of servicename needs a restart");
});

labTest("it goes to the background, also with --socket, and follows mandos.conf", async (lab) => {
  const { host, log: syslog } = await lab.serverHost();
  const ours = new Ours(lab, host);
  await ours.configure(enrolled(lab));
  await host.write(
    "/etc/mandos/mandos.conf",
    `[DEFAULT]\nport = ${PORT}\nzeroconf = no\ndebuglevel = info\n`,
  );
  for (const command of [
    [SERVER],
    ["python3", "-c", WITH_SOCKET, SERVER, "--socket", "7", "--port", "1"],
  ]) {
    expect(await host.start(command).status).toBe(0);
    expect(await ours.enabledNames()).toEqual(["client"]);
    expect(await (await ours.ask()).text()).toBe(SECRET);
    await syslog.sees("sending the secret");
    expect(await host.start([SERVER]).status).toBe(1);
    await host.sh('kill "$(cat /run/mandos.pid)"');
    await syslog.sees("stopped");
    await until(
      "all of it to end",
      async () => !(await host.sh("ps -e -o stat=,args= | grep '^[^Z].*unlock-[s]erver' || true")),
    );
  }
});

labTest("systemd's socket activation, whose socket no checker inherits", async (lab) => {
  const ours = await Ours.prepare(lab, { layers: ["systemd"] });
  await ours.configure(enrolled(lab, "checker = (ls -l /proc/self/fd; env) >/tmp/seen 2>&1"));
  const activator = ours.host.start([
    "systemd-socket-activate",
    "--listen",
    String(PORT),
    SERVER,
    "--debuglevel",
    "INFO",
  ]);
  await activator.sees("Listening on");
  expect(await (await ours.ask()).text()).toBe(SECRET);
  await activator.sees("announced");
  await ours.ctl("--start-checker", "client");
  await ours.property("client", "LastCheckerStatus", 0);
  expect(await ours.host.sh("cat /tmp/seen")).not.toMatch(/socket:|pipe:|state\.|LISTEN_/);
});

const POWERLESS = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];

labTest("it serves as a root without capabilities", async (lab) => {
  const ours = await Ours.alone(lab, [enrolled(lab)]);
  await ours.startPlain(POWERLESS, "--statedir", "/root/state");
  expect(ours.process.log).toContain("we may not become _mandos");
  await ours.order("reload", "--statedir", "/root/state");
  expect(await ours.isServed()).toBe(true);
});

for (const [who, before, port] of [
  ["root, on a low port", [], "601"],
  ["a user without capabilities", POWERLESS, "9601"],
] as const) {
  labTest(`--interface follows a link that is made anew, when started by ${who}`, async (lab) => {
    const ours = await Ours.prepare(lab);
    await lab.plug(ours.host, "eth1", { lan: "other", up: true });
    await ours.configure(enrolled(lab));
    await ours.startPlain(
      [...before],
      "--no-dbus",
      "--statedir=/root/state",
      "-i",
      "eth0",
      "-p",
      port,
    );
    const keys = await quickKeys(lab);
    const [near, far] = [await lab.client({ keys }), await lab.client({ keys, lan: "other" })];
    for (let round = 0; round < 2; round++) {
      await ours.host.sh("ip link delete eth0");
      await lab.plug(ours.host, "eth0", { up: true });
      expect(await near.unlock(["--retry=1"]).text()).toBe(SECRET);
    }
    const beside = `${await ours.host.linkLocal("eth1")}:${port}`;
    await far.unlock(["-c", beside]).sees("nothing accepts connections there");
  });
}

labTest("the demo runs without root, on the loopback", async (lab) => {
  const host = await lab.host({ plugged: false });
  const user = ["setpriv", "--reuid=1000", "--regid=1000", "--clear-groups"];
  for (const prefix of [user, []]) {
    expect(await host.start([...prefix, "/project/scripts/demo.sh"]).text()).toEndWith(
      `stdout: ${SECRET}\n`,
    );
  }
  expect(await host.sh("ls /tmp; pgrep mandos || true")).toBe("");
});
