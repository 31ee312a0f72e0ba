/** Outages, pauses, steps of the clock and backlogs, none of which is a client's fault. */
import { readdirSync } from "node:fs";
import { expect, labTest, until } from "../rig";
import { absent, enrolled, Ours, STATE } from "./ours";

const fleet = (count: number, ...settings: string[]) =>
  Array.from({ length: count }, (_, index) => absent(`c${index}`, ...settings)).join("");
const all = async (ours: Ours) => JSON.parse(await ours.order("list", "--json"));
const deadline = async (ours: Ours, name: string) => Date.parse((await ours.listed(name)).deadline);

labTest(
  "after an outage shorter than the timeout, a client that was well has a whole one",
  async (lab) => {
    const ours = await (
      await Ours.alone(lab, [absent("a", "checker = test ! -e /tmp/off")])
    ).startPlain();
    await until("a check", async () => (await ours.listed("a")).lastCheck === "passed");
    await ours.stop("SIGKILL");
    await ours.host.sh("touch /tmp/off");
    const restarted = Date.now();
    await ours.startPlain();
    expect(await deadline(ours, "a")).toBeGreaterThanOrEqual(restarted + 5 * 3_600_000);
  },
);

labTest("a pause of the server disables nobody, and shortens no extension", async (lab) => {
  const well = absent("a", "checker = sleep 1", "interval = 1s", "timeout = 8s");
  const ours = await Ours.alone(lab, [
    well,
    enrolled(lab, "checker = false", "extended_timeout = 9h"),
  ]);
  await (await ours.startPlain()).isServed();
  const extended = await deadline(ours, "client");
  ours.process.kill("SIGSTOP");
  // The time that passes is what is tested.
  await Bun.sleep(9000);
  ours.process.kill("SIGCONT");
  // nsenter stops along with its child.
  ours.process.child.kill("SIGCONT");
  const resumed = Date.now();
  await until(
    "a check",
    async () => Date.parse((await ours.listed("a")).lastCheckPassed) > resumed,
  );
  expect((await ours.listed("a")).state).toBe("enabled");
  expect(await deadline(ours, "client")).toBeGreaterThan(extended + 8000);
});

labTest("a step of the clock moves every deadline with it, running or not", async (lab) => {
  const ill = ["checker = false", "timeout = 1h"];
  const sections = [absent("a", ...ill), enrolled(lab, ...ill, "extended_timeout = 9h")];
  const ours = await Ours.alone(lab, sections, { layers: ["libfaketime"] });
  const library = await ours.host.sh("ls /usr/lib/*/faketime/libfaketimeMT.so.1");
  const faked = [
    "env",
    `LD_PRELOAD=${library}`,
    "FAKETIME_TIMESTAMP_FILE=/etc/offset",
    "FAKETIME_NO_CACHE=1",
    "FAKETIME_DONT_FAKE_MONOTONIC=1",
  ];
  const step = (days: string) =>
    ours.host.sh(`echo ${days}d >/etc/offset.new; mv /etc/offset.new /etc/offset`);
  await step("+0");
  await (await ours.startPlain(faked)).isServed();
  const before = [await deadline(ours, "a"), await deadline(ours, "client")];
  const haveMoved = (days: number) =>
    until(`a move by ${days} days`, async () => {
      const now = [await deadline(ours, "a"), await deadline(ours, "client")];
      return now.every(
        (time, index) => Math.abs(time - before[index] - days * 86_400_000) < 60_000,
      );
    });
  for (const days of ["+400", "-400"]) {
    await step(days);
    await haveMoved(Number(days));
  }
  await ours.stop("SIGKILL");
  await step("+30");
  await ours.startPlain(faked);
  await haveMoved(30);
  expect(await ours.isServed()).toBe(true);
});

labTest("of 1,000 checkers that are due together, a bounded number runs", async (lab) => {
  const hang = "checker = exec sleep 9999";
  const well = absent("well", "interval = 1s");
  const ours = await (
    await Ours.alone(lab, [well, fleet(1000, hang, "enabled = no")])
  ).startPlain();
  await until("a first check", async () => (await ours.listed("well")).lastCheck === "passed");
  await ours.reload(well, fleet(1000, hang), enrolled(lab));
  const sleepers = async () => Number(await ours.host.sh("pgrep -c -x sleep || true"));
  await until("the places to fill", async () => (await sleepers()) >= 95);
  const { lastCheckPassed } = await ours.listed("well");
  await until(
    "another check",
    async () => (await ours.listed("well")).lastCheckPassed > lastCheckPassed,
  );
  expect(await ours.isServed()).toBe(true);
  expect(await sleepers()).toBeLessThanOrEqual(128);
});

labTest("a client whose check waits for its turn is not disabled meanwhile", async (lab) => {
  // One round takes longer than the timeout.
  const ours = await Ours.alone(lab, [
    fleet(500, "checker = sleep 1", "interval = 2s", "timeout = 8s"),
  ]);
  await ours.startPlain();
  const started = Date.now();
  await until(
    "a round after the first deadline",
    async () => {
      await Bun.sleep(500);
      const clients = await all(ours);
      expect(clients.filter(({ enabled }) => !enabled)).toEqual([]);
      return clients.every(({ lastCheckPassed }) => Date.parse(lastCheckPassed) > started + 8000);
    },
    120_000,
  );
});

labTest(
  "checks that succeed write nothing and leak nothing, and the first failure is saved",
  async (lab) => {
    const checker = "checker = echo >>/tmp/runs; test ! -e /tmp/off";
    const ours = await (await Ours.alone(lab, [fleet(20, checker, "interval = 1s")])).startPlain();
    const state = () => ours.host.sh(`cksum ${STATE}/state.?`);
    const descriptors = () => readdirSync(`/proc/${ours.process.pid}/fd`).length;
    const [before, open] = [await state(), descriptors()];
    await until(
      "100 checks",
      async () => Number(await ours.host.sh("cat /tmp/runs | wc -l")) >= 100,
    );
    expect(await state()).toBe(before);
    expect(descriptors()).toBeLessThan(open + 50);
    await ours.host.sh("touch /tmp/off");
    await ours.process.sees("failed with status 1");
    expect(await state()).not.toBe(before);
  },
);
