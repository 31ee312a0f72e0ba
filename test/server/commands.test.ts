/** The server's own commands, with no bus. */
import { expect, labTest, SECRET, until } from "../rig";
import { absent, enrolled, Ours, quickKeys, SERVER, STATE } from "./ours";

const DROP_INS = "/etc/mandos/clients.d";
const renamed = (section: string, name: string) => section.replace("[client]", `[${name}]`);
const names = async (ours: Ours) =>
  JSON.parse(await ours.order("list", "--json")).map(({ name }) => name);

async function outcome(ours: Ours, args: string[], input?: string) {
  const run = ours.command(args, input);
  return `${await run.status} ${run.log}`;
}

labTest("list, watch, approve, deny, disable and enable", async (lab) => {
  const gate = ["approval_delay = PT1H", "approved_by_default = no", "approval_duration = 0s"];
  const ours = await (await Ours.alone(lab, [enrolled(lab, ...gate), absent("b")])).startPlain();
  const watch = ours.command(["watch", "--json"]);
  await watch.sees("watching");
  const denied = await ours.startPeer("honest");
  await watch.sees('"event":"waiting","client":"client","address":"127.0.0.1"');
  expect(await ours.order("list")).toMatch(/^client +enabled +2\S+Z .* 127\.0\.0\.1\nb +enabled /m);
  await ours.order("deny", "client");
  expect(JSON.parse(await denied.text()).secretBytes).toBe(0);
  const approved = await ours.ask();
  await until("it to wait", async () => (await ours.listed("client")).waiting.length > 0);
  await ours.order("approve", "client");
  expect(await approved.text()).toBe(SECRET);
  expect(await outcome(ours, ["disable", "client", "nobody"])).toMatch(
    /^1 .*no client "nobody", so nothing was done/,
  );
  await ours.order("disable", "client", "b");
  await watch.sees('"client":"b"');
  expect(watch.log.match(/(?<="event":")\w+/g)?.join(" ")).toBe(
    "waiting denied refused waiting approved served disabled disabled",
  );
  expect(ours.process.log).toMatch(
    /approved client on request of root \(uid 0, pid \d+.*\); it waits at ::1\n/,
  );
  await ours.stop("SIGKILL");
  expect(await watch.status).toBe(1);
  expect(await outcome(ours, ["enable", "b"])).toMatch(/^1 .*no server is running/);
  await ours.startPlain();
  expect(await ours.listed("b")).toMatchObject({ state: "disabled", deadline: null });
  await ours.order("enable", "b");
  await ours.stop("SIGKILL");
  expect((await (await ours.startPlain()).listed("b")).state).toBe("enabled");
});

labTest("a disable outlasts an emptied file, a new name, a second section and add", async (lab) => {
  const section = await enrolled(lab);
  const ours = await (await Ours.alone(lab, [section])).startPlain();
  await ours.order("disable", "client");
  const other = renamed(section, "other");
  for (const sections of [
    [],
    [section],
    [other],
    [absent("other")],
    [section, other],
    [other, section],
    [],
  ]) {
    await ours.reload(...sections);
    expect(await ours.isServed()).toBe(false);
    await ours.stop("SIGKILL");
    await ours.startPlain();
  }
  expect(await outcome(ours, ["add"], `${section}enabled = yes\n`)).toMatch(
    /^0 .*client is disabled, and stays so/,
  );
  await ours.order("remove", "client");
  await ours.command(["add"], section).bytes();
  expect(await ours.isServed()).toBe(false);
  await ours.order("enable", "client");
  expect(await ours.isServed()).toBe(true);
});

labTest(
  "of two sections with one key, the second takes over, and a disable holds for both",
  async (lab) => {
    const section = await enrolled(lab);
    const three = [section, renamed(section, "second"), renamed(section, "third")];
    const ours = await (await Ours.alone(lab, three)).startPlain();
    await ours.order("remove", "client");
    await ours.order("reload");
    expect(await ours.isServed()).toBe(true);
    await ours.order("disable", "third");
    await ours.order("remove", "second");
    expect([await ours.isServed(), await names(ours)]).toEqual([false, ["third"]]);
    await ours.order("enable", "third");
    await ours.order("reload");
    expect(await ours.isServed()).toBe(true);
  },
);

labTest("add validates, stores, replaces, tries the checker, and remove undoes it", async (lab) => {
  const section = await enrolled(lab);
  const ours = await (
    await Ours.alone(lab, [absent("client"), absent("off", "enabled = no")])
  ).startPlain();
  for (const [input, message] of [
    ["", "stdin holds 0 sections"],
    [section + absent("b"), "stdin holds 2 sections"],
    [`[DEFAULT]\nchecker = true\n${section}`, "stdin holds a [DEFAULT]"],
    [absent("b", "timeout ="), "stdin:5: timeout: it is empty"],
  ])
    expect(await outcome(ours, ["add"], input)).toStartWith(`2 mandos-unlock-server: ${message}`);
  expect(await ours.host.sh(`ls -A ${DROP_INS}`)).toBe("");

  const failing = `${section}checker = echo no route >&2; exit 3\n`;
  expect(await outcome(ours, ["add"], failing)).toMatch(
    /^0 .*checker of client failed with status 3 and printed: no route/s,
  );
  expect(await outcome(ours, ["add"], `\ufeff${section.replaceAll("\n", "\r\n")}`)).not.toContain(
    "failed",
  );
  expect(await ours.listed("client")).toMatchObject({
    lastCheck: "passed",
    file: `${DROP_INS}/client.conf`,
  });
  expect(await ours.isServed()).toBe(true);
  await ours.command(["add"], absent("off")).bytes();
  await ours.command(["add"], absent("../up")).bytes();
  expect(await ours.host.sh(`cd ${DROP_INS}; stat -c '%a %n' . *`)).toBe(
    "700 .\n600 _.%2Fup.conf\n600 client.conf\n600 off.conf",
  );
  expect((await ours.listed("off")).state).toBe("disabled");

  await ours.host.write(`${DROP_INS}/broken.conf`, "nonsense");
  expect(await outcome(ours, ["add"], absent("late"))).toMatch(/^2 .*broken.conf:1: /);
  expect(await outcome(ours, ["reload"])).toMatch(/^2 .*not reloaded.*broken.conf:1: /);
  await ours.host.sh(`cd ${DROP_INS}; mv broken.conf broken.conf.old; test ! -e late.conf`);

  await ours.order("remove", "client", "../up");
  await ours.order("reload");
  expect([await names(ours), await ours.isServed()]).toEqual([["off"], false]);
  await ours.command(["add"], section).bytes();
  expect(await ours.isServed()).toBe(true);
});

labTest("no order of add and remove enables a disabled key, or undoes an enable", async (lab) => {
  const section = await enrolled(lab);
  const [old, a, b] = ["old", "a", "b"].map((name) => renamed(section, name));
  const ours = await (await Ours.alone(lab, [old])).startPlain();
  const add = (text: string) => ours.command(["add"], text).bytes();
  await ours.order("remove", "old");
  await Promise.all([a, b].map(add));
  await ours.order("disable", "a");
  await ours.order("remove", "a", "b");
  expect(await ours.isServed()).toBe(false);
  await ours.process.sees("refused old at 127.0.0.1: its key was disabled or removed");
  expect(await ours.command(["enable", "a"]).status).toBe(1);
  for (const text of [a, old]) {
    await add(text);
    expect(await ours.isServed()).toBe(false);
  }
  await ours.order("enable", "old");
  await ours.order("reload");
  expect(await ours.isServed()).toBe(true);

  // The no that the server knows of is no longer in any file.
  await add(absent("c", "enabled = no"));
  await ours.host.sh(`rm ${DROP_INS}/c.conf`);
  await add(absent("c"));
  expect((await ours.listed("c")).state).toBe("disabled");
});

labTest("twenty machines can be added at once", async (lab) => {
  const ours = await (await Ours.alone(lab, [])).startPlain();
  const all = Array.from({ length: 20 }, (_, index) => `m${index}`);
  await Promise.all(all.map((name) => ours.command(["add"], absent(name)).bytes()));
  expect((await names(ours)).sort()).toEqual(all.sort());
});

labTest("export takes all clients back to Debian's server, as they are", async (lab) => {
  const debian = await lab.serverHost();
  const ours = new Ours(lab, debian.host);
  await ours.configure(absent("off"), absent("gone"), absent("client"));
  await ours.start("--no-zeroconf");
  await ours.command(["add"], await enrolled(lab)).bytes();
  await ours.order("disable", "off");
  await ours.order("remove", "gone");
  const exported = await ours.order("export");
  await ours.stop();
  await debian.start({ clients: [exported.replace(/^\[DEFAULT\][^[]*/, "")], announce: false });
  expect([Object.keys(await ours.dump()).sort(), await ours.enabledNames()]).toEqual([
    ["client", "off"],
    ["client"],
  ]);
  expect(await (await ours.ask()).text()).toBe(SECRET);
});

const as = (user: string) => ["setpriv", `--reuid=${user}`, "--regid=nogroup", "--clear-groups"];

for (const starter of ["root", "daemon"]) {
  labTest(
    `only root and ${starter}, who started the server, may give commands; no checker`,
    async (lab) => {
      const ours = await Ours.alone(lab, []);
      const { host } = ours;
      // Longer than a socket's path may be.
      const directory = `/tmp/${"d".repeat(120)}`;
      const places = [
        "--configdir",
        directory,
        "--statedir",
        directory,
        "--no-dbus",
        "--no-zeroconf",
      ];
      const attempt = `(setsid ${SERVER} enable off ${places.join(" ")} >/tmp/said 2>&1 &)`;
      await host.write(
        `${directory}/clients.conf`,
        absent("off", "enabled = no") + absent("b", `checker = ${attempt}`),
      );
      await host.sh(`chown -R ${starter} ${directory}`);
      await ours.startPlain(as(starter), ...places);
      const enable = (user: string) =>
        host.start([...as(user), SERVER, "enable", "off", ...places]).status;
      await until("the checker's try", () =>
        host.sh("grep 'only root and the user' /tmp/said || true"),
      );
      await host.sh(`chmod 666 ${directory}/control`);
      expect([await enable("nobody"), await enable("_mandos")]).toEqual([1, 1]);
      expect(await ours.order("list", "off", ...places)).toContain("disabled");
      expect([await enable(starter), await enable("root")]).toEqual([0, 0]);
      await ours.command(["add", ...places], absent("c")).bytes();
    },
  );
}

labTest("a command finds its own server, and takes no checker's socket for it", async (lab) => {
  const ours = await (await Ours.alone(lab, [absent("a")])).startPlain();
  expect(await outcome(ours, ["disable", "a", "--configdir=/tmp"])).toMatch(
    /^1 .*reads \/etc\/mandos, not \/tmp/,
  );
  await ours.host.sh("echo nonsense >>/etc/mandos/mandos.conf");
  await ours.order("disable", "a");
  const fake = `import os, socket, time
os.unlink("${STATE}/control"); s = socket.socket(socket.AF_UNIX); s.bind("${STATE}/control"); s.listen()
print("up", flush=True); time.sleep(600)`;
  await ours.host.start([...as("_mandos"), "python3", "-c", fake]).sees("up");
  expect(await outcome(ours, ["disable", "a"])).toMatch(/^1 .*is not the server's/);
});

labTest(
  "the commands work with 100,000 clients, where mandos-ctl is told why it cannot",
  async (lab) => {
    const crowd = Array.from({ length: 100_000 }, (_, index) =>
      absent(`c${index}`, "interval = 4h"),
    );
    const ours = await Ours.prepare(lab);
    await ours.configure(crowd.join(""));
    await ours.startPlain([], "--no-zeroconf");
    await ours.order("disable", "c99999");
    await ours.command(["add"], await enrolled(lab)).bytes();
    const rows = (await ours.order("list")).trim().split("\n");
    expect([rows.length, rows.filter((row) => row.includes("disabled")).length]).toEqual([
      100_002, 1,
    ]);
    await ours.host.start(["mandos-ctl", "--disable", "c1"]).sees("use the commands of");
    expect(await (await ours.ask(await quickKeys(lab))).text()).toBe(SECRET);
  },
);

labTest("a command's help lists only the flags that it heeds", async (lab) => {
  const ours = await Ours.alone(lab, []);
  const flags = (await ours.order("list", "--help")).match(/(?<=^ {2}(-., )?)--[a-z-]+/gm);
  expect(flags).toEqual(["--statedir", "--configdir", "--json", "--help"]);
});
