/** Our client and Debian's, in turn against one server, with mandos-keygen's default keys. */
import { existsSync, readFileSync, statSync } from "node:fs";
import type { Host } from "../test/rig/host";
import { type Lab, withLab } from "../test/rig/lab";
import { BINARY, PROJECT, SECRET } from "../test/rig/paths";
import { childrenOf, until } from "../test/rig/process";
import { rogueServer } from "../test/rig/rogue";
import { against, median, megabytes, table } from "./table";

export const THEIRS = "/usr/lib/x86_64-linux-gnu/mandos/plugins.d/mandos-client";
export const ROUNDS = 31;

/** The build that `--connect` must stay ahead of. */
const RELEASED = "672cdfe";

/** Builds it from the git history, once. Returns its path in a host. */
async function released() {
  const directory = `${PROJECT}/dist/${RELEASED}`;
  if (!existsSync(`${directory}/dist/mandos-unlock`)) {
    await Bun.$`mkdir -p ${directory}; git -C ${PROJECT} archive ${RELEASED} | tar -x -C ${directory}`;
    await Bun.$`make -C ${directory} dist/mandos-unlock`.quiet();
  }
  return `/project/dist/${RELEASED}/dist/mandos-unlock`;
}

/** Timed inside the host, so that entering it does not count. */
export async function milliseconds(
  host: Host,
  command: string[],
  secret = SECRET,
  input = "/dev/null",
) {
  const script = `start=$EPOCHREALTIME; secret=$("$@" <${input}); end=$EPOCHREALTIME
    [ "$secret" = "$(cat)" ] && echo $((\${end/./} - \${start/./}))`;
  const run = host.start(["bash", "-c", script, "-", ...command], { input: secret });
  return Number(await run.text()) / 1000;
}

function pss(pid: number): number {
  try {
    const own =
      Number(/^Pss:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, "utf8"))?.[1] ?? 0) *
      1024;
    return childrenOf(pid).reduce((sum, child) => sum + pss(child), own);
  } catch {
    return 0;
  }
}

async function peakMemory(host: Host, command: string[]) {
  const run = host.start(command);
  // Debian's client starts gpg as an orphan, which the host's first process adopts.
  const orphans = () => childrenOf(host.init.pid).slice(1);
  let peak = 0;
  while (run.isRunning) {
    peak = Math.max(
      peak,
      orphans().reduce((sum, pid) => sum + pss(pid), pss(run.pid)),
    );
    await new Promise(setImmediate);
  }
  return peak;
}

/** Returns the flags that both clients take. */
export async function prepareForBoth(lab: Lab, hosts: Host[]) {
  const keys = await lab.keys();
  const files = keys.fileFlags.map((flag) =>
    flag.replace(keys.directory, "/etc/mandos-unlock/keys"),
  );
  // As its package does, we spare Debian's client from making Diffie-Hellman parameters.
  for (const host of hosts) {
    await host.sh(
      "certtool --get-dh-params --sec-param high --outfile /etc/dh.pem 2>&1; chown -R nobody /etc/mandos-unlock",
    );
  }
  return [...files, "--dh-params=/etc/dh.pem"];
}

async function compare(lab: Lab) {
  const server = await lab.server({ secret: SECRET });
  const [down, up] = [await lab.client(), await lab.client({ up: true })];
  const flags = await prepareForBoth(lab, [down, up]);
  const connect = [...flags, "-i", "eth0", "-c", `${await server.host.linkLocal()}:9601`];
  const rows: string[][] = [];
  for (const [name, host, args, peer, target] of [
    ["link down, discovery", down, flags, THEIRS, 0.2],
    ["`--connect`", up, connect, THEIRS, 0.75],
    [`\`--connect\`, against ${RELEASED}`, up, connect, await released(), 0.8],
  ] as const) {
    const times: [number[], number[]] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, program] of [BINARY, peer].entries())
        times[index].push(await milliseconds(host, [program, ...args]));
    }
    const [ours, theirs] = times.map(median);
    rows.push([
      name,
      `${ours.toFixed(0)} ms`,
      `${theirs.toFixed(0)} ms`,
      (ours / theirs).toFixed(2),
      against(ours / theirs, target),
    ]);
  }
  const peaks: number[] = [];
  for (const program of [BINARY, THEIRS]) {
    const samples = [];
    for (let round = 0; round < 5; round++) samples.push(await peakMemory(up, [program, ...flags]));
    peaks.push(Math.max(...samples));
  }
  rows.push([
    "peak PSS, all processes",
    ...peaks.map(megabytes),
    (peaks[0] / peaks[1]).toFixed(1),
    `${against(peaks[0] / 1e6, 46)} MB`,
  ]);
  const path = `${PROJECT}/dist/mandos-unlock`;
  const packed = (await Bun.$`zstd -9 -c ${path}`.arrayBuffer()).byteLength;
  rows.push([
    "binary under `zstd -9`",
    `${megabytes(packed)} (${megabytes(statSync(path).size)} plain)`,
    "",
    "",
    `${against(packed / 1e6, 20)} MB`,
  ]);
  table(["Case", "Ours", "The peer's", "Ratio", "Target"], rows);
}

/** From the moment that the server is reachable and announced, to the secret. */
async function reactions(lab: Lab) {
  const server = await lab.serverHost();
  const rows: string[][] = [];
  const measure = async (name: string, host: Host, idle: string, event: () => Promise<unknown>) => {
    const run = host.unlock();
    await run.sees(idle);
    const ended = run.bytes().then(() => performance.now());
    await event();
    const start = performance.now();
    const delay = Math.max((await ended) - start, 0);
    rows.push([name, `${delay.toFixed(0)} ms`, `${against(delay, 2000)} ms`]);
  };
  await measure("the server starts", await lab.client(), "no server seen", () =>
    server.start({ clients: [lab.section(SECRET)] }),
  );
  const unplugged = await lab.client({ plugged: false });
  const port = await lab.plug(unplugged, "eth0", { carrier: false });
  await measure("the carrier arrives", unplugged, "no link", () =>
    lab.hub.sh(`ip link set ${port} up`),
  );
  const bare = await lab.client({ plugged: false });
  await measure("the NIC arrives", bare, "no link", () => lab.plug(bare, "eth0"));
  const renamed = await lab.client({ plugged: false });
  const other = await lab.plug(renamed, "eth0", { lan: "elsewhere" });
  await measure("the link is renamed and moved", renamed, "no server seen", async () => {
    await renamed.sh("ip link set eth0 down; ip link set eth0 name enp1s0");
    await lab.hub.sh(`ip link set ${other} master lan`);
  });
  table(["While we wait", "Time to the secret", "Target"], rows);
}

async function endurance(lab: Lab) {
  const host = await lab.client({ plugged: false });
  const peer = await rogueServer(
    host,
    "serve",
    7000,
    await (await lab.keys()).encrypt(host, SECRET, ""),
  );
  const run = host.unlock(["--connect=127.0.0.1:7000", "--retry=0", "--require-signature"]);
  const attempts = () => Number(/closed (\d+):.*\n$/.exec(peer.log.slice(-80))?.[1] ?? 0);
  const marks = [1000, 2500, 5000, 7500, 10_000];
  const cells: string[] = [];
  for (const mark of marks) {
    let peak = 0;
    await until(
      `${mark} attempts`,
      () => {
        peak = Math.max(peak, pss(run.pid));
        return attempts() >= mark;
      },
      600_000,
    );
    cells.push(megabytes(peak));
  }
  table(["Failed attempts, up to", ...marks.map(String)], [["peak PSS", ...cells]]);
}

export async function benchClient() {
  for (const part of [compare, reactions, endurance]) await withLab(part);
}
