/** Debian's mandos-ctl and mandos-monitor, on a real system bus. */
import { expect, labTest, SECRET, until } from "../rig";
import { absent, enrolled, Ours, quickKeys, STATE } from "./ours";

for (const suite of ["bookworm", "trixie"] as const) {
  labTest(`every option of the mandos-ctl of ${suite}`, async (lab) => {
    const ours = await Ours.prepare(lab, { suite });
    await ours.configure(enrolled(lab), absent("a.b"), absent("a-b"), absent("größe 1"));
    await ours.start("--no-zeroconf");
    const status = (...args: string[]) => ours.host.start(["mandos-ctl", ...args]).status;
    expect(await ours.ctl()).toMatch(/^größe 1 +Yes +05:00:00/m);
    expect(await ours.ctl("--verbose", "client")).toContain(
      (await quickKeys(lab)).keyId.toUpperCase(),
    );

    await ours.ctl(
      ...[
        "--checker",
        "sleep 999",
        "--timeout",
        "PT7H",
        "--extended-timeout",
        "P2D",
        "--interval",
        "P20D",
      ],
      ...["--deny-by-default", "--approval-delay", "PT9S", "--approval-duration", "PT8S"],
      ...["--host", "there", "--bump-timeout", "a.b"],
    );
    // A new interval starts with a check, at a random moment.
    await ours.property("a.b", "CheckerRunning", true);
    await ours.ctl("--stop-checker", "a.b");
    await ours.ctl("--start-checker", "a.b");
    await ours.property("a.b", "CheckerRunning", true);
    const dump = await ours.dump();
    expect(dump["a.b"]).toMatchObject({
      Checker: "sleep 999",
      Timeout: 7 * 3_600_000,
      ExtendedTimeout: 2 * 86_400_000,
      Interval: 20 * 86_400_000,
      ApprovedByDefault: false,
      ApprovalDelay: 9000,
      ApprovalDuration: 8000,
      Host: "there",
      LastCheckerStatus: 0,
      CheckerRunning: true,
    });
    expect(dump["a-b"].Host).toBe("");
    await ours.ctl("--stop-checker", "--approve-by-default", "a.b");
    expect((await ours.dump())["a.b"]).toMatchObject({
      CheckerRunning: false,
      ApprovedByDefault: true,
    });

    await ours.ctl("--disable", "--all");
    expect(await status("--is-enabled", "client")).toBe(1);
    await ours.ctl("--enable", "client");
    expect(await status("--debug", "--is-enabled", "client")).toBe(0);
    await ours.ctl("--approve", "client");
    await ours.ctl("--deny", "--remove", "a-b");
    expect(await status("--checker", "ping %(nonsense)s", "client")).toBe(1);

    const blob = await (await quickKeys(lab)).encrypt(ours.host, "another secret");
    await ours.host.write("/root/blob", blob);
    await ours.ctl("--secret", "/root/blob", "client");
    const before = await ours.dump();
    // A client that is well gets a whole timeout at a start.
    delete before["a.b"].Expires;
    await ours.restart("SIGKILL", "--no-zeroconf");
    expect(await ours.dump()).toMatchObject({ "a.b": before["a.b"], "größe 1": before["größe 1"] });
    expect(Object.keys(await ours.dump())).toEqual(["client", "a.b", "größe 1"]);
    expect(await (await ours.ask()).text()).toBe("another secret");
    expect(await ours.host.sh(`cat ${STATE}/state.1`)).not.toContain(
      blob.toString("base64").slice(40, 80),
    );
  });
}

labTest("the same clients.conf gives the same dump as Debian's server", async (lab) => {
  const sections = [
    enrolled(lab, "enabled = no"),
    absent(
      "b",
      "enabled = Off",
      "HOST: %(name)s.example",
      "name = b",
      "interval = 1w 2d",
      "timeout = P1Y2M3DT4H5M6S",
    ),
  ];
  const debian = await lab.server({ clients: sections, announce: false });
  const ours = await Ours.run(lab, sections, "--no-zeroconf");
  const theirs = JSON.parse(await debian.host.sh("mandos-ctl --dump-json"));
  for (const name of ["client", "b"])
    theirs[name].Created = expect.stringMatching(/^\d{4}-.*T.*\.\d{6}$/);
  expect(await ours.dump()).toEqual(theirs);
});

labTest("mandos-monitor shows what happens, and its keys work", async (lab) => {
  const section = enrolled(
    lab,
    "approval_delay = PT1H",
    "approved_by_default = no",
    "approval_duration = 0s",
  );
  const ours = await Ours.run(lab, [section], "--no-zeroconf");
  const command = "stty cols 150 rows 40; exec mandos-monitor";
  const monitor = ours.host.start(["script", "-qec", command, "/dev/null"], {
    env: { TERM: "xterm" },
  });
  await monitor.sees("client: ");
  const press = async (key: string, logged: string) => {
    monitor.type(key);
    await ours.process.sees(logged);
  };
  monitor.type("C");
  await ours.property("client", "LastCheckerStatus", 0);
  await ours.ask();
  await monitor.sees("(a)pprove?");
  await press("d", "denied client");
  await monitor.sees("reason: Denied");
  const approved = await ours.ask();
  await ours.property("client", "ApprovalPending", true);
  await press("a", "approved client");
  expect(await approved.text()).toBe(SECRET);
  await monitor.sees("received its secret");
  await press("-", "disabled client");
  await monitor.sees("DISABLED");
  await ours.ctl("--checker", "exit 3", "client");
  await press("+", "enabled client");
  await monitor.sees("failed with exit code 3");
  await ours.ctl("--checker", "sleep 999", "client");
  await press("s", "with: sleep 999");
  monitor.type("S");
  await ours.property("client", "CheckerRunning", false);
  await press("R", "removed client");
  await ours.ask();
  await monitor.sees("could not be found");
  await ours.reload(absent("newcomer"));
  await monitor.sees("newcomer: ");
  monitor.type("q");
  expect(await monitor.status).toBe(0);
  expect(monitor.log).not.toContain("Traceback");
});

labTest("only root may use the bus, even where the policy admits others", async (lab) => {
  const ours = await Ours.run(lab, [absent("box", "enabled = no")], "--no-zeroconf");
  const call =
    "dbus-send --system --print-reply --dest=se.recompile.Mandos /clients/box se.recompile.Mandos.Client.Enable";
  const as = (user: string) => ours.host.sh(`runuser -u ${user} -- ${call} 2>&1 || true`);
  expect(await as("_mandos")).toContain("only root may use the Mandos server");
  expect(await as("nobody")).toContain("AccessDenied");
  expect(await ours.enabledNames()).toEqual([]);
  expect(await as("root")).toContain("method return");
  expect(await ours.enabledNames()).toEqual(["box"]);
});

labTest("it serves while the bus is away, and returns to it", async (lab) => {
  const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
  await ours.host.sh('kill "$(cat /run/dbus/pid)"');
  await ours.process.sees("cannot use the system bus");
  expect(await (await ours.ask()).text()).toBe(SECRET);
  await until("a new bus", () =>
    ours.startBus().then(
      () => true,
      () => false,
    ),
  );
  await ours.process.sees("on the system bus");
  expect(await ours.enabledNames()).toEqual(["client"]);
});
