/** The audit trail, event_command and the metrics. */
import { expect, labTest, until } from "../rig";
import { fleetSections } from "./fleet";
import { absent, BUN, enrolled, Ours, PORT, QUIET_SETTINGS } from "./ours";

labTest("the default log has every secret and refusal, whatever strangers do", async (lab) => {
  const { host, log: syslog } = await lab.serverHost();
  const ours = new Ours(lab, host);
  await ours.configure(fleetSections(300), enrolled(lab, "enabled = no"));
  await ours.startPlain([], "--no-zeroconf");
  await host
    .start(["bash", "-c", `for i in {1..400}; do echo 2 >/dev/tcp/::1/${PORT}; done`])
    .bytes();
  expect(await ours.isServed()).toBe(false);
  await host
    .start([BUN, "/project/test/server/crowd.ts", `${PORT}`, "300", "300"], { input: "\n" })
    .bytes();
  await ours.ctl("--host", "there", "machine1");
  await ours.reload(absent("machine1"), enrolled(lab, "timeout = 6h"));
  await syslog.sees("reloaded");
  expect(new Set(syslog.log.match(/sending the secret to machine\d+ at 127\.1\./g)).size).toBe(300);
  for (const line of [
    /refused client at 127.0.0.1: it is disabled/,
    /changed machine1 on request of root \(uid 0, pid \d+.*\) over D-Bus: Host is now "there"/,
    /changed machine1 after SIGHUP: its key ID is now/,
    /enabled client after SIGHUP/,
    /changed client after SIGHUP: timeout/,
    /removed machine2 after SIGHUP/,
  ])
    expect(syslog.log).toMatch(line);
});

labTest(
  "a checker's first failure is logged with its output, however much that is",
  async (lab) => {
    const checker =
      "checker = echo x >>/tmp/runs; echo 'no\x1b answer' >/dev/stderr; head -c 5M /dev/zero; test -e /tmp/up";
    const ours = await (
      await Ours.alone(lab, [absent("a", checker, "interval = 1s")])
    ).startPlain();
    await ours.process.sees("the check of a failed with status 1 and printed: no\\x1b answer");
    await until("more checks", async () => (await ours.host.sh("cat /tmp/runs")).length > 4);
    await ours.host.sh("touch /tmp/up");
    await ours.process.sees("the check of a succeeded");
    expect(ours.process.log.match(/failed/g)).toHaveLength(1);
    expect(ours.process.log.length).toBeLessThan(3000);
  },
);

labTest("event_command gets each event, with its client and address as text", async (lab) => {
  const odd = "$(touch owned) b";
  const gate = ["approval_delay = PT1H", "approved_by_default = no", "approval_duration = 0s"];
  const ours = await Ours.alone(lab, [enrolled(lab, ...gate), absent(odd, "checker = false")]);
  const script =
    '#!/bin/sh\necho "$MANDOS_EVENT,$MANDOS_CLIENT,$MANDOS_ADDRESS,$(id -un)" >>/tmp/events\necho oops; exit 1';
  await ours.host.write("/opt/my hook", script, "755");
  await ours.host.write(
    "/etc/mandos/mandos.conf",
    `${QUIET_SETTINGS}event_command = /opt/my hook\n`,
  );
  await ours.startPlain();
  for (const answer of ["deny", "approve"]) {
    const peer = await ours.startPeer("honest");
    await ours.process.sees("is waiting");
    await ours.order(answer, "client");
    await peer.bytes();
  }
  for (const command of ["disable", "enable"]) await ours.order(command, "client");
  const events = async () => (await ours.host.sh("cat /tmp/events")).split("\n").sort();
  await until("all events", async () => (await events()).length === 9);
  expect(await events()).toEqual(
    [
      ...["waiting", "waiting", "denied", "refused", "approved", "served"].map(
        (name) => `${name},client,127.0.0.1`,
      ),
      ...["disabled,client,", "enabled,client,", `checker-failed,${odd},`],
    ]
      .map((line) => `${line},_mandos`)
      .sort(),
  );
  expect(
    ours.process.log.match(/event_command failed with status 1 and printed: oops/g),
  ).toHaveLength(1);
});

labTest("event commands that hang delay nothing, and only eight run", async (lab) => {
  const all = Array.from({ length: 50 }, (_, index) => `c${index}`);
  const ours = await Ours.alone(lab, [enrolled(lab), ...all.map((name) => absent(name))]);
  await ours.host.write("/etc/mandos/mandos.conf", `${QUIET_SETTINGS}event_command = sleep 9999\n`);
  await ours.startPlain();
  await ours.order("disable", ...all);
  const sleepers = async () => Number(await ours.host.sh("pgrep -c -r S -x sleep || true"));
  await until("eight of them", async () => (await sleepers()) === 8);
  expect([await ours.isServed(), await sleepers()]).toEqual([true, 8]);
  await ours.stop();
  await until("them to end", async () => (await sleepers()) === 0);
});

labTest("promtool accepts the metrics, and /healthz follows the disk", async (lab) => {
  const sections = [enrolled(lab), absent('a"b\\', "enabled = no")];
  const ours = await Ours.alone(lab, sections, { suite: "trixie", layers: ["promtool,curl"] });
  const get = (path: string, flags = "-f") =>
    ours.host.sh(`curl -s ${flags} http://127.0.0.1:9100${path}; echo $?`);
  await ours.startPlain();
  expect(await ours.host.sh("ss -Hltn | wc -l")).toBe("1");
  await ours.stop();
  await ours.host.sh("echo metrics = 127.0.0.1:9100 >>/etc/mandos/mandos.conf");
  await ours.startPlain();
  await ours.isServed();
  const text = (await get("/metrics")).slice(0, -1);
  expect(await ours.host.sh("promtool check metrics 2>&1", text)).toBe("");
  expect(text).toMatch(/^((# \w+ )?mandos_.*\n)+$/);
  for (const line of [
    'clients{state="disabled"} 1',
    'events_total{event="served"} 1',
    'client_disabled{client="a\\"b\\\\"} 1',
  ])
    expect(text).toContain(`\nmandos_${line}\n`);
  expect([await get("/healthz"), await get("/other", "-o /dev/null -w %{http_code}")]).toEqual([
    "ok\n0",
    "4040",
  ]);
  await ours.stop();
  await ours.startPlain(["prlimit", "--fsize=0"]);
  expect(await get("/healthz", "-w %{http_code}")).toBe("the state cannot be saved\n5030");
});
