/** The state, through restarts, crashes, full disks, damage and a switch of servers. */
import { expect, type Lab, labTest, SECRET } from "../rig";
import { absent, enrolled, Ours, SERVER, STATE } from "./ours";

const QUIET = "--no-zeroconf";

/** The Debian root has no mount(8). */
const SMALL_DISK = `import ctypes; assert ctypes.CDLL(None).mount(b"none", b"${STATE}", b"tmpfs", 0, b"size=1m") == 0`;

async function withOneDisabled(lab: Lab) {
  const ours = await Ours.prepare(lab);
  await ours.host.start(["python3", "-c", SMALL_DISK]).bytes();
  await ours.configure(absent("a"), absent("b"), enrolled(lab));
  await ours.start(QUIET);
  await ours.ctl("--disable", "a");
  return ours;
}

labTest("run-time changes last until their line in clients.conf changes", async (lab) => {
  const ours = await Ours.run(lab, [absent("a", "host = old"), absent("b"), absent("c")], QUIET);
  await ours.ctl("--disable", "--host", "set", "--interval", "PT7M", "a");
  await ours.ctl("--remove", "b");
  await ours.stop();
  await ours.configure(absent("a", "host = new"), absent("b"), absent("d"));
  await ours.start(QUIET);
  const dump = await ours.dump();
  expect(Object.keys(dump)).toEqual(["a", "d"]);
  expect(dump.a).toMatchObject({ Enabled: false, Host: "new", Interval: 420_000 });
  await ours.reload(absent("a", "enabled = no"));
  await ours.reload(absent("a", "enabled = yes"), absent("b"));
  expect(await ours.enabledNames()).toEqual(["a"]);
  await ours.order("enable", "b");
  expect(await ours.enabledNames()).toEqual(["a", "b"]);
  await ours.ctl("--disable", "--all");
  await ours.restart("SIGTERM", QUIET, "--no-restore");
  expect(await ours.enabledNames()).toEqual(["a", "b"]);
});

labTest("after a long outage, only clients whose last check failed are disabled", async (lab) => {
  const timing = ["timeout = 8s", "interval = 1s"];
  const ours = await Ours.run(
    lab,
    [absent("well", ...timing), absent("ill", "checker = false", ...timing)],
    QUIET,
  );
  await ours.property("well", "LastCheckerStatus", 0);
  await ours.property("ill", "LastCheckerStatus", 1);
  await ours.stop("SIGKILL");
  // The time that passes is what is tested.
  await Bun.sleep(8100);
  await ours.start(QUIET);
  expect(await ours.enabledNames()).toEqual(["well"]);
});

/** Disables one client after the other, with changes between that make the files be rewritten. */
const DISABLER = `
import dbus, sys
bus, face = dbus.SystemBus(), "se.recompile.Mandos.Client"
def put(name, key, value):
    bus.call_blocking("se.recompile.Mandos", "/clients/" + name, dbus.PROPERTIES_IFACE, "Set", "ssv", (face, key, value))
try:
    for index in range(int(sys.argv[1]), 1000):
        put("filler", "Host", str(index) * 30000)
        put("c%d" % index, "Enabled", False)
        print("done", index, flush=True)
except dbus.DBusException: pass`;

labTest("kill -9 amid writes undoes no confirmed change and loses no client", async (lab) => {
  const names = Array.from({ length: 1000 }, (_, index) => `c${index}`);
  const sections = ["filler", ...names].map((name) => absent(name, "interval = P1D"));
  const ours = await Ours.run(lab, sections, QUIET);
  let confirmed = 0;
  for (let round = 0; round < 8; round++) {
    const disabler = ours.host.start(["python3", "-c", DISABLER, String(confirmed)]);
    await disabler.sees(`done ${confirmed + round}\n`);
    await Bun.sleep(Math.random() * 20);
    await ours.stop("SIGKILL");
    confirmed += (await disabler.text()).split("done").length - 1;
    await ours.start(QUIET);
  }
  const dump = await ours.dump();
  expect(Object.keys(dump)).toHaveLength(1001);
  expect(names.slice(0, confirmed).filter((name) => dump[name].Enabled)).toEqual([]);
  expect(names.slice(confirmed + 1).filter((name) => !dump[name].Enabled)).toEqual([]);
});

labTest("on a full disk it still disables, serves and restarts", async (lab) => {
  const ours = await withOneDisabled(lab);
  expect(await ours.host.sh(`cat /dev/zero 2>&1 >${STATE}/filler || true`)).toContain("No space");
  // More than the files have spare room for, so that they are written anew.
  for (const digit of "123") await ours.ctl("--host", digit.repeat(30_000), "b");
  const tooLarge = ours.host.start(["mandos-ctl", "--host", "x".repeat(100_000), "b"]);
  await tooLarge.sees("nothing was changed: cannot write /var/lib/mandos/state.");
  await ours.ctl("--disable", "b");
  await ours.restart("SIGKILL", QUIET);
  expect(await ours.enabledNames()).toEqual(["client"]);
  expect((await ours.dump()).b.Host).toBe("3".repeat(30_000));
  expect(await (await ours.ask()).text()).toBe(SECRET);
});

labTest("when no byte can be written, disabling holds and enabling is refused", async (lab) => {
  const ours = await withOneDisabled(lab);
  await ours.stop();
  const limited = ["prlimit", "--fsize=0", SERVER, "--debug", "--port", "9601", QUIET];
  ours.process = ours.host.start(limited);
  await ours.process.sees("listening on");
  await ours.host.start(["mandos-ctl", "--enable", "a"]).sees("nothing was changed");
  await ours.host.start(["mandos-ctl", "--disable", "b"]).sees("b is disabled, but");
  expect(await ours.enabledNames()).toEqual(["client"]);
  expect(await (await ours.ask()).text()).toBe(SECRET);
  await ours.restart("SIGKILL", QUIET);
  expect(await ours.enabledNames()).toEqual(["client"]);
  await ours.ctl("--enable", "b");
  await ours.restart("SIGKILL", QUIET);
  expect(await ours.enabledNames()).toEqual(["b", "client"]);
});

labTest("one damaged copy is repaired, and two stop the start", async (lab) => {
  const ours = await withOneDisabled(lab);
  const damages = [
    `sed -i 's/"enabled":false/"enabled":true /' state.1`,
    "sed -i '3,$d' state.2",
    ": >state.1",
    "rm state.2",
    "head -c 5000 /dev/urandom >state.1",
  ];
  for (const damage of damages) {
    await ours.stop("SIGKILL");
    await ours.host.sh(`cd ${STATE}; ${damage}`);
    await ours.start(QUIET);
    expect(ours.process.log).toContain("using the other copy");
    expect(await ours.enabledNames()).toEqual(["b", "client"]);
  }
  await ours.stop();
  const sums = await ours.host.sh(`cd ${STATE}; truncate -s 300 state.?; cksum state.?`);
  expect(await ours.launch(QUIET).status).toBe(1);
  expect(ours.process.log).toContain("no whole copy of the state is left");
  expect(await ours.host.sh(`cd ${STATE}; cksum state.?`)).toBe(sums);
});

labTest(
  "a state of a newer version stops the start, but not --no-restore or an import",
  async (lab) => {
    const ours = await Ours.run(lab, [absent("a"), absent("b")], QUIET);
    await ours.ctl("--disable", "a");
    await ours.host.write("/root/dump.json", await ours.ctl("--dump-json"));
    const header = '{"format":"mandos-unlock-server state","version":99}';
    const newer = `${new Bun.CryptoHasher("sha256").update(header).digest("hex").slice(0, 16)} ${header}\n`;
    const upgrade = async () => {
      await ours.stop();
      for (const copy of [1, 2]) await ours.host.write(`${STATE}/state.${copy}`, newer);
      expect(await ours.launch(QUIET).status).toBe(1);
      expect(ours.process.log).toContain("format version 99");
    };
    await upgrade();
    await ours.order("--import-json", "/root/dump.json");
    expect(await (await ours.start(QUIET)).enabledNames()).toEqual(["b"]);
    await upgrade();
    await ours.start(QUIET, "--no-restore");
    expect(await (await ours.restart("SIGKILL", QUIET)).enabledNames()).toEqual(["a", "b"]);
  },
);

labTest(
  "a state of format 1 opens whole, also when clients.conf is empty at first",
  async (lab) => {
    const ours = await Ours.prepare(lab);
    const sections = ["off", "gone", "tuned", "marked"].map((name) => absent(name));
    for (const isEmptyAtFirst of [false, true]) {
      await ours.host.sh(`rm -rf ${STATE}/*; cp -r /project/test/server/state-1/* ${STATE}`);
      await ours.configure(...(isEmptyAtFirst ? [] : sections));
      await ours.start(QUIET);
      await ours.reload(...sections);
      const dump = await ours.dump();
      expect(Object.keys(dump)).toEqual(["off", "tuned", "marked"]);
      expect(await ours.enabledNames()).toEqual(["tuned"]);
      expect(dump.tuned).toMatchObject({ Host: "set", ApprovedByDefault: false });
      await ours.reload(absent("off").replace("[off]", "[renamed]"));
      expect(await ours.enabledNames()).toEqual([]);
      await ours.stop();
    }
  },
);

labTest("an import keeps the stricter value, and lists each difference", async (lab) => {
  const debian = await lab.server({
    clients: ["a", "b", "c", "d"].map((name) => absent(name)),
    announce: false,
  });
  await debian.host.sh(
    "mandos-ctl --disable c d; mandos-ctl --host set b; mandos-ctl --dump-json >/root/dump.json",
  );
  await debian.stop();
  const ours = new Ours(lab, debian.host);
  const strict = absent("b", "approved_by_default = no", "approval_delay = 5m");
  const sections = [absent("a", "enabled = no"), strict, absent("c")];
  await ours.configure(...sections);
  const report = await debian.host.sh(`${SERVER} --import-json /root/dump.json 2>&1`);
  for (const line of [
    '"a" is enabled in the dump but disabled here, and stays so',
    'ApprovedByDefault of "b" is true in the dump and false here; keeping false',
    'ApprovalDelay of "b" is 0 in the dump and 300000 here; keeping 300000',
    'Host of "b" is "set" in the dump and "" here; taking "set"',
    '"c" is disabled in the dump',
  ])
    expect(report).toContain(line);
  await ours.start(QUIET);
  await ours.reload(...sections, absent("d").replace("[d]", "[later]"));
  expect(await ours.enabledNames()).toEqual(["b"]);
  expect((await ours.dump()).b).toMatchObject({ ApprovedByDefault: false, ApprovalDelay: 300_000 });
});

labTest("a second server cannot share the state directory", async (lab) => {
  const ours = await Ours.run(lab, [absent("a")], QUIET);
  expect(await ours.launch("--port", "0").status).toBe(1);
  expect(ours.process.log).toContain("another server is using it");
});

labTest("switching from Debian's server keeps disabled clients disabled", async (lab) => {
  const debian = await lab.server({
    clients: [enrolled(lab), absent("a"), absent("gone")],
    announce: false,
  });
  const { host } = debian;
  await host.sh(`
    mandos-ctl --disable client; mandos-ctl --host set --timeout PT9H a; mandos-ctl --remove gone
    mandos-ctl --dump-json >/root/dump.json`);
  await debian.stop();
  const ours = new Ours(lab, host);
  expect(await ours.launch(QUIET).status).toBe(1);
  expect(ours.process.log).toMatch(/clients\.pickle.*--import-json.*--no-restore/);
  await host.start([SERVER, "--import-json", "/etc/mandos/clients.conf"]).sees("it is not JSON");
  expect(await ours.launch(QUIET).status).toBe(1);

  const report = await host.sh(`${SERVER} --import-json /root/dump.json 2>&1`);
  expect(report).toContain('"gone" is not in the dump, so it starts disabled');
  await ours.start(QUIET);
  expect(await ours.enabledNames()).toEqual(["a"]);
  expect((await ours.dump()).a).toMatchObject({ Host: "set", Timeout: 9 * 3_600_000 });
  expect((await ours.peer("honest")).secretBytes).toBe(0);

  // Debian's server has run again, so its state may know more than ours.
  await ours.stop();
  await debian.start({ clients: [absent("a"), absent("b")], announce: false });
  await debian.stop();
  expect(await ours.launch(QUIET).status).toBe(1);
  await ours.start(QUIET, "--no-restore");
  await ours.restart("SIGTERM", QUIET);
  expect(await ours.enabledNames()).toEqual(["a", "b"]);
});
