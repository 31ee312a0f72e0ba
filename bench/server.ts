/** Our server beside Debian's: a crowd after a power cut, and growth with the number of clients. */
import { readFileSync } from "node:fs";
import type { Host } from "../test/rig/host";
import { withLab } from "../test/rig/lab";
import { childrenOf } from "../test/rig/process";
import { fleetSections } from "../test/server/fleet";
import { BUN, Ours, PORT, SERVER } from "../test/server/ours";
import { against, median, megabytes, table } from "./table";

const CROWD = 1000;
const FEW = 40;
const ROUNDS = 3;
const WATCH_S = 10;

interface Tally {
  served: number;
  retries: number;
  seconds: number;
}

const rate = ({ served, seconds }: Tally) => served / seconds;
const rounds = async <T>(work: () => Promise<T>) => {
  const results: T[] = [];
  while (results.length < ROUNDS) results.push(await work());
  return results;
};

/** The peak resident size of a process and of its helpers, added up. */
async function peakMemory(pid: number): Promise<number> {
  const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1];
  const children = childrenOf(pid);
  // A checker is gone by then. One that is just starting shows all of its parent's memory.
  await Bun.sleep(200);
  const helpers = await Promise.all(children.map((child) => peakMemory(child).catch(() => 0)));
  return helpers.reduce((sum, bytes) => sum + bytes, Number(peak ?? 0) * 1024);
}

/** Returns the function that lets the clients ask. */
async function lineUp(host: Host, ...numbers: number[]) {
  const args = [PORT, ...numbers].map(String);
  const crowd = host.start([BUN, "/project/test/server/crowd.ts", ...args]);
  await crowd.sees("ready");
  return async (): Promise<Tally> => {
    crowd.type("\n");
    return JSON.parse(await crowd.text());
  };
}

const ask = async (host: Host, ...numbers: number[]) => (await lineUp(host, ...numbers))();

/**
 * Both servers run with D-Bus, Zeroconf and their default log level. Unless `defaults` says
 * otherwise checks are rare, because Debian's cannot keep up with those of 1,000 clients.
 */
function withServer<T>(
  program: string,
  clients: number,
  work: (host: Host, pid: number, startSeconds: number) => Promise<T>,
  defaults = "interval = PT4H\nchecker = true",
  flags: string[] = [],
) {
  return withLab(async (lab) => {
    const { host } = await lab.serverHost();
    await new Ours(lab, host).configureWith(defaults, fleetSections(clients));
    const first = await lineUp(host, 1, 1);
    const server = host.start([program, "--foreground", "--port", String(PORT), ...flags]);
    const { seconds } = await first();
    return work(host, server.pid, seconds);
  });
}

async function crowd() {
  const all = await rounds(() =>
    withServer(SERVER, CROWD, async (host, pid) => ({
      ...(await ask(host, CROWD, CROWD)),
      memory: await peakMemory(pid),
    })),
  );
  const ours = all.toSorted((a, b) => rate(a) - rate(b))[ROUNDS >> 1];
  const memory = Math.max(...all.map((run) => run.memory));
  // Four at a time never overflow its queue. Each fork costs it more, the more clients it has.
  const few = await withServer("mandos", FEW, (host) => ask(host, FEW, 4));
  const [paced, rushed] = await withServer("mandos", CROWD, async (host) => [
    await ask(host, FEW, 4),
    await ask(host, CROWD, CROWD),
  ]);
  const row = (name: string, tally: Tally, asked: number) => [
    name,
    `${tally.served} of ${asked}`,
    String(tally.retries),
    `${tally.seconds.toFixed(2)} s`,
    rate(tally).toFixed(1),
    tally.served > 0 ? `${(rate(ours) / rate(tally)).toFixed(0)}×` : "none served",
  ];
  table(
    ["Server", "Served", "Retries", "Time", "Clients a second", "Our rate to it"],
    [
      row("ours, all at once", ours, CROWD),
      row("Debian's, all at once", rushed, CROWD),
      row("Debian's, 4 at a time", paced, FEW),
      row(`Debian's with only ${FEW} enrolled, 4 at a time`, few, FEW),
    ],
  );
  const isMet = ours.served === CROWD && rate(ours) >= 5 * Math.max(rate(rushed), rate(paced));
  console.log(`All served at 5 times Debian's rate or more: ${isMet ? "met" : "MISSED"}`);
  console.log(`Our peak memory: ${megabytes(memory)} (${against(memory / 1e6, 150)})\n`);
  return rate(ours);
}

/** The clients share the cores with the server, so their half of the work counts too. */
async function postQuantum() {
  const measure = async (...flags: string[]) =>
    rate(await withServer(SERVER, CROWD, (host) => ask(host, CROWD, CROWD), undefined, flags));
  const pairs = await rounds(async () => [
    await measure(),
    await measure("--priority=SECURE128:-GROUP-X25519-MLKEM768"),
  ]);
  const [hybrid, classical] = [0, 1].map((side) => median(pairs.map((pair) => pair[side])));
  const share = hybrid / classical;
  console.log(
    `${hybrid.toFixed(0)} clients a second with X25519MLKEM768, and ${classical.toFixed(0)} with X25519: ${share.toFixed(2)} (at least 0.7: ${share >= 0.7 ? "met" : "MISSED"})\n`,
  );
}

/** Each run of the checker takes a moment, as a ping does, and leaves a byte. */
const LIVE = "interval = PT2M\nchecker = sleep 0.05; echo >>/tmp/checks\n";

async function liveCheckers() {
  const measure = (program: string, count: number, atOnce: number) =>
    withServer(
      program,
      CROWD,
      async (host) => {
        const checks = async () => Number(await host.sh("cat /tmp/checks | wc -l"));
        const [before, start] = [await checks(), performance.now()];
        await Bun.sleep(WATCH_S * 1000);
        const pace = ((await checks()) - before) / ((performance.now() - start) / 1000);
        return { ...(await ask(host, count, atOnce)), pace };
      },
      LIVE,
    );
  const ours = (await rounds(() => measure(SERVER, CROWD, CROWD))).toSorted(
    (a, b) => rate(a) - rate(b),
  )[ROUNDS >> 1];
  const theirs = await measure("mandos", FEW, 4);
  table(
    ["With live checkers", "Checks a second", "Served", "Clients a second"],
    (
      [
        ["ours, all at once", ours, CROWD],
        ["Debian's, 4 at a time", theirs, FEW],
      ] as const
    ).map(([name, run, asked]) => [
      name,
      run.pace.toFixed(1),
      `${run.served} of ${asked}`,
      rate(run).toFixed(1),
    ]),
  );
  return rate(ours);
}

/** A reload enables the whole fleet, so that all checks are due at once. */
async function massEnabling() {
  const milliseconds = await withLab(async (lab) => {
    const ours = await Ours.alone(lab, []);
    const firstOnly = fleetSections(CROWD).replace("[machine0]", "$&\nenabled = yes");
    await ours.configureWith(`${LIVE}enabled = no`, firstOnly);
    await ours.startPlain();
    const [quiet, busy] = [await lineUp(ours.host, 1, 1), await lineUp(ours.host, 1, 1)];
    const alone = await quiet();
    await ours.configureWith(LIVE, fleetSections(CROWD));
    await ours.order("reload");
    return [alone, await busy()].map(({ seconds }) => (seconds * 1000).toFixed(0));
  });
  console.log(
    `A first exchange: ${milliseconds[0]} ms, and ${milliseconds[1]} ms just after 1,000 clients were enabled\n`,
  );
}

async function idlers() {
  const [alone, beside] = await withServer(SERVER, CROWD, async (host) => {
    const time = async (idle: number) => ((await ask(host, 50, 1, idle)).seconds / 50) * 1000;
    const pairs = await rounds(async () => [await time(0), await time(1000)]);
    return [0, 1].map((side) => median(pairs.map((pair) => pair[side])));
  });
  console.log(
    `One exchange with ours: ${alone.toFixed(1)} ms, and ${beside.toFixed(1)} ms beside 1,000 idle connections\n`,
  );
}

async function growth() {
  const measure = (program: string, clients: number) =>
    withServer(program, clients, async (host, pid, seconds) => {
      // Its answer comes when all that start-up had left to do is done.
      await host.sh(
        "dbus-send --system --print-reply --dest=se.recompile.Mandos / org.freedesktop.DBus.Peer.Ping || true",
      );
      return { seconds, memory: await peakMemory(pid) };
    });
  const rows = [];
  for (const clients of [1, 1000, 2500, 5000, 10_000]) {
    const runs = await rounds(() => measure(SERVER, clients));
    const [seconds, memory] = (["seconds", "memory"] as const).map((key) =>
      median(runs.map((run) => run[key])),
    );
    rows.push({ name: "ours", clients, seconds, memory });
  }
  const [, small, , , large] = rows;
  rows.push({ name: "Debian's", clients: 1000, ...(await measure("mandos", 1000)) });
  table(
    ["Server", "Clients", "Start to first secret", "Peak memory"],
    rows.map(({ name, clients, seconds, memory }) => [
      name,
      String(clients),
      `${seconds.toFixed(2)} s`,
      megabytes(memory),
    ]),
  );
  for (const [what, key] of [
    ["start-up time", "seconds"],
    ["memory", "memory"],
  ] as const) {
    const factor = large[key] / small[key];
    console.log(
      `10 times the clients take ${factor.toFixed(1)} times the ${what} (${against(factor, 10)})`,
    );
  }
  console.log();
}

export async function benchServer(): Promise<void> {
  const calm = await crowd();
  const share = (await liveCheckers()) / calm;
  console.log(`Our rate with live checkers is ${share.toFixed(2)} of that without\n`);
  await postQuantum();
  await massEnabling();
  await idlers();
  await growth();
}
