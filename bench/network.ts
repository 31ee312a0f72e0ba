/** Both clients on bad networks, against Debian's server. */
import type { Host } from "../test/rig/host";
import { type Lab, withLab } from "../test/rig/lab";
import { BINARY, SECRET } from "../test/rig/paths";
import { prepareForBoth, THEIRS } from "./client";
import { against, median, table } from "./table";

const CLIENTS = 10;
const LOSS_ROUNDS = 5;
const SILENCES_S = [35, 300];
const PATIENCE_S = 120;

const seconds = (value: number) => `${value.toFixed(1)} s`;

/** When it had the secret, or gave up. */
async function unlock(host: Host, command: string[], limit: number) {
  const run = host.start(["timeout", String(limit), ...command]);
  if ((await run.status) !== 124 && `${run.stdout}` !== SECRET) throw new Error(run.log);
  return performance.now();
}

async function fleet(lab: Lab, size: number) {
  const hosts = await Promise.all(Array.from({ length: size }, () => lab.client()));
  return { hosts, flags: await prepareForBoth(lab, hosts) };
}

async function loss(lab: Lab) {
  await lab.server({ secret: SECRET });
  const { hosts, flags } = await fleet(lab, CLIENTS);
  await lab.drop("numgen random mod 100 < 20");
  const rounds: number[][][] = [[], []];
  for (let round = 0; round < LOSS_ROUNDS; round++) {
    for (const [index, program] of [BINARY, THEIRS].entries()) {
      const start = performance.now();
      const ends = await Promise.all(
        hosts.map((host) => unlock(host, [program, ...flags], PATIENCE_S)),
      );
      rounds[index].push(ends.map((end) => (end - start) / 1000));
    }
  }
  const row = (name: string, figure: (times: number[][]) => number) => {
    const [ours, theirs] = rounds.map(figure);
    return [
      name,
      seconds(ours),
      seconds(theirs),
      (ours / theirs).toFixed(2),
      against(ours / theirs, 1),
    ];
  };
  table(
    ["With 20% loss each way", "Ours", "Debian's", "Ratio", "Target"],
    [
      row("the median client", (times) => median(times.flat())),
      row("the slowest of ten", (times) => median(times.map((ten) => Math.max(...ten)))),
      row("the slowest of all", (times) => Math.max(...times.flat())),
    ],
  );
}

async function silence(lab: Lab, length: number) {
  await lab.server({ secret: SECRET });
  const { hosts, flags } = await fleet(lab, CLIENTS + 1);
  await lab.drop("meta length > 0");
  const [theirs, ...ours] = hosts.map((host, index) =>
    unlock(host, [index === 0 ? THEIRS : BINARY, ...flags], length + PATIENCE_S),
  );
  await Bun.sleep(length * 1000);
  // Their frames must not help each other.
  await lab.drop('iifname != "port1" oifname != "port1"');
  const healed = performance.now();
  const slowest = (Math.max(...(await Promise.all(ours))) - healed) / 1000;
  const other = ((await theirs) - healed) / 1000;
  const theirTime = other > PATIENCE_S - 1 ? `over ${PATIENCE_S} s` : seconds(other);
  return [`${length} s`, seconds(slowest), theirTime, `${against(slowest, 15)} s`];
}

export async function benchNetwork() {
  const rows = await Promise.all(
    SILENCES_S.map((length) => withLab((lab) => silence(lab, length))),
  );
  table(["After a silence of", "Ours, slowest of ten", "Debian's", "Target"], rows);
  await withLab(loss);
}
