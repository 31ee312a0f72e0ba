/** Checkers, timeouts and approval. */
import { expect, labTest, SECRET, until } from "../rig";
import { absent, enrolled, Ours } from "./ours";

const utc = (text: string) => Date.parse(`${text}Z`);

labTest("a client that stays away is disabled until someone enables it", async (lab) => {
  const ours = await Ours.prepare(lab);
  await ours.host.sh("touch /tmp/up");
  await ours.configure(enrolled(lab, "checker = test -e /tmp/up", "interval = 1s", "timeout = 6s"));
  await ours.start("--no-zeroconf");
  const first = utc((await ours.dump()).client.Expires);
  await until(
    "the first deadline to pass",
    async () => utc((await ours.dump()).client.LastCheckedOK) > first,
  );
  await ours.host.sh("rm /tmp/up");
  await ours.process.sees("disabled client: no check succeeded in time");
  await ours.host.sh("touch /tmp/up");
  await ours.restart("SIGKILL", "--no-zeroconf");
  await ours.ask();
  await ours.process.sees("it is disabled");
  expect((await ours.dump()).client).toMatchObject({ Enabled: false, LastCheckerStatus: 1 });
  await ours.ctl("--enable", "client");
  expect(await (await ours.ask()).text()).toBe(SECRET);
});

labTest("a secret buys extended_timeout", async (lab) => {
  const section = enrolled(lab, "checker = false", "timeout = PT1H", "extended_timeout = 1d 1h");
  const ours = await Ours.run(lab, [section], "--no-zeroconf");
  const before = Date.now();
  expect(await (await ours.ask()).text()).toBe(SECRET);
  await ours.restart("SIGKILL", "--no-zeroconf");
  const bought = utc((await ours.dump()).client.Expires) - 25 * 3_600_000;
  expect(bought).toBeWithin(before, Date.now());
});

labTest("values stay one word in a checker, however it quotes them", async (lab) => {
  const host = `a  b; touch /tmp/owned $(touch /tmp/owned) \`id\` 'c' "d" * \\`;
  const words = `%%(host)s "%%(host)s" '%%(host)s' "$(printf %%%%s '%%(host)s')" %%(name)s %%(timeout)s`;
  const checker = `checker = printf '%%%%s\\n' ${words} "$(id -un)" >/tmp/words`;
  const ours = await Ours.run(lab, [absent("my box", `host = ${host}`, checker)], "--no-zeroconf");
  await ours.ctl("--start-checker", "my box");
  await ours.process.sees("the check of my box succeeded");
  const seen = (await ours.host.sh("cat /tmp/words")).split("\n");
  expect(seen).toEqual([host, host, host, host, "my box", "5:00:00", "_mandos"]);
  expect(await ours.host.sh("ls /tmp")).not.toContain("owned");
});

labTest("hung checkers hold up no other client, and end with their clients", async (lab) => {
  const hung = Array.from({ length: 40 }, (_, index) =>
    absent(`hung${index}`, "checker = trap '' TERM; sleep 9999 | sleep 9999", "interval = 1s"),
  );
  const ours = await Ours.run(lab, [...hung, enrolled(lab, "interval = 1s")], "--no-zeroconf");
  const sleepers = async () => Number(await ours.host.sh("pgrep -c -r S -x sleep || true"));
  await until("all to hang", async () => (await sleepers()) === 80);
  const { LastCheckedOK } = (await ours.dump()).client;
  await until(
    "another check",
    async () => (await ours.dump()).client.LastCheckedOK > LastCheckedOK,
  );
  expect(await (await ours.ask()).text()).toBe(SECRET);
  expect(await sleepers()).toBe(80);
  await ours.ctl("--timeout", "PT1S", "hung0");
  await ours.process.sees("disabled hung0");
  await until("its checker to end", async () => (await sleepers()) === 78);
  await ours.stop();
  await until("the other checkers to end", async () => (await sleepers()) === 0);
});

labTest("a waiting client is approved, denied, disabled or hangs up", async (lab) => {
  const section = enrolled(
    lab,
    "approval_delay = PT1H",
    "approved_by_default = no",
    "approval_duration = PT0S",
  );
  const ours = await Ours.run(lab, [section], "--no-zeroconf");
  const waiting = async () => {
    const client = await ours.ask();
    await ours.process.sees("client is waiting for approval");
    return client;
  };
  const leaver = await waiting();
  expect((await ours.dump()).client.ApprovalPending).toBe(true);
  leaver.kill("SIGKILL");
  await ours.process.sees("hung up while it waited");
  expect((await ours.dump()).client.ApprovalPending).toBe(false);
  await waiting();
  await ours.ctl("--deny", "client");
  await ours.process.sees("it was denied");
  await waiting();
  await ours.ctl("--disable", "client");
  await ours.process.sees("it is disabled");
  await ours.ctl("--enable", "client");
  expect(ours.process.log).not.toContain("sending the secret");
  const approved = await waiting();
  await ours.ctl("--approve", "client");
  expect(await approved.text()).toBe(SECRET);

  // That approval is over. The next one lasts.
  const next = await waiting();
  await ours.ctl("--approval-duration", "PT1H", "client");
  await ours.ctl("--approve", "client");
  expect(await next.text()).toBe(SECRET);
  expect(await (await ours.ask()).text()).toBe(SECRET);
});

labTest("after approval_delay, approved_by_default decides", async (lab) => {
  const ours = await Ours.run(lab, [enrolled(lab, "approval_delay = 2s")], "--no-zeroconf");
  expect(await (await ours.ask()).text()).toBe(SECRET);
  const { LastApprovalRequest, Expires } = (await ours.dump()).client;
  expect(utc(LastApprovalRequest) + 2000).toBeLessThanOrEqual(Date.now());
  expect(Expires).not.toBe("");
  await ours.ctl("--deny-by-default", "client");
  for (const delay of ["PT1S", "PT0S"]) {
    await ours.ctl("--approval-delay", delay, "client");
    expect((await ours.peer("honest")).secretBytes).toBe(0);
    await ours.process.sees("nobody approved it in time");
  }
});

labTest("a key that is replaced while its client waits gets nothing", async (lab) => {
  const delay = "approval_delay = PT1H";
  const ours = await Ours.run(lab, [enrolled(lab, delay)], "--no-zeroconf");
  const peer = await ours.startPeer("honest");
  await ours.process.sees("waiting for approval");
  await ours.reload(absent("client", delay));
  await ours.ctl("--approve", "client");
  expect(JSON.parse(await peer.text()).secretBytes).toBe(0);
});
