/** `setup --threshold` against real sshds and servers. */
import { expect, type Host, labTest } from "../rig";
import { keyServer, sshHost } from "../rig/key-server";
import { Server } from "../rig/server";
import {
  A,
  B,
  fingerprint,
  killedAtEveryStep,
  layout,
  newMachine,
  opens,
  ran,
  secretAt,
  setup,
  UNATTENDED,
} from "./enrolling";

const C = "192.0.2.4";
const TO_ALL = ["--to", A, "--to", B, "--to", C];

function secretOf(host: Host, first: string, ...others: string[]) {
  const servers = others.map((address) => `--server=${address}:9601`);
  return host
    .start(["mandos-unlock", "--timeout=20", `--connect=${first}:9601`, ...servers])
    .text();
}

async function isTooFew(host: Host, address: string) {
  const run = host.unlock([`--connect=${address}:9601`]);
  await run.sees("have 1 of 2 shares");
  run.kill();
  await run.status;
  return run.stdout.length === 0;
}

labTest(
  "setup goes from one server to two of three, and back",
  async (lab) => {
    const servers = await Promise.all([A, B, C].map((address) => keyServer(lab, address)));
    const { host } = await newMachine(lab);
    expect((await setup(host, "--to", A, ...UNATTENDED)).status).toBe(0);
    const whole = await secretAt(host, A);
    const untouched = await fingerprint(host);
    for (const [flags, cause] of [
      [["--threshold=2"], "needs from 2 to 255 servers, not 1"],
      [["--threshold=0"], "from 1 to 255"],
      [[...TO_ALL, "--threshold=2", "--output=/tmp/out"], "--output takes one"],
    ] as const)
      expect(await setup(host, ...flags, "--yes")).toMatchObject({
        status: 2,
        log: expect.stringContaining(cause),
      });
    expect(await fingerprint(host)).toBe(untouched);

    // A keeps the whole secret while its share would be of no use.
    const typo = await setup(host, "--to", "192.0.2.99", "--threshold=2", "--yes");
    expect([typo.status, await secretAt(host, A)]).toEqual([1, whole]);

    const shared = await setup(host, ...TO_ALL, "--threshold=2", "--yes");
    expect(shared).toMatchObject({ status: 0, log: expect.stringContaining("1 server to spare") });
    const key = await secretOf(host, A, B);
    expect([await secretOf(host, B, C), await secretOf(host, C, A)]).toEqual([key, key]);
    expect([await opens(host, key), await opens(host, whole), await isTooFew(host, A)]).toEqual([
      true,
      false,
      true,
    ]);
    const enrolled = await fingerprint(host);
    expect((await setup(host)).log).toContain("nothing had to be changed");
    expect([
      await fingerprint(host),
      await host.sh("ls /run/mandos-unlock-setup | grep conf || true"),
    ]).toEqual([enrolled, ""]);
    expect(JSON.parse((await ran(host, ["status", "--json"])).stdout)).toMatchObject({
      threshold: 2,
      isUnfinished: false,
    });

    // With too few servers it cannot know the key, and spends no slot on a new one.
    await Promise.all(servers.slice(1).map((server) => server.stop()));
    expect(await setup(host, ...UNATTENDED)).toMatchObject({
      status: 1,
      log: expect.stringContaining("too few servers have given a share"),
    });
    await servers[1].start();

    // The share of a retired server must open nothing.
    expect((await setup(host, "--forget", C, "--yes")).status).toBe(0);
    expect([await opens(host, key), await opens(host, await secretOf(host, A, B))]).toEqual([
      false,
      true,
    ]);

    await host.sh("mv /var/lib/mandos-unlock/setup.json /tmp");
    expect(await setup(host, "--to", A, "--yes")).toMatchObject({
      status: 2,
      log: expect.stringContaining("the servers hold shares, 2 of 2"),
    });
    await host.sh("mv /tmp/setup.json /var/lib/mandos-unlock");
    expect((await setup(host, "--threshold=1", "--yes")).status).toBe(0);
    expect([await opens(host, await secretAt(host, B)), (await layout(host)).slots.length]).toEqual(
      [true, 2],
    );
  },
  15,
);

labTest(
  "long: two of two unlock wherever a rotation is killed",
  async (lab) => {
    await Promise.all([A, B].map((address) => keyServer(lab, address)));
    const { host } = await newMachine(lab);
    expect((await setup(host, "--to", A, "--to", B, "--threshold=2", ...UNATTENDED)).status).toBe(
      0,
    );
    const old = await secretOf(host, A, B);
    const { status, kills } = await killedAtEveryStep(
      host,
      ["setup", "--rotate", "--yes"],
      async () => expect(await opens(host, await secretOf(host, A, B))).toBe(true),
    );
    expect([status, await opens(host, old), (await layout(host)).slots.length]).toEqual([
      0,
      false,
      2,
    ]);
    expect(kills.filter((kill) => kill.includes("ssh")).length).toBeGreaterThan(1);
  },
  15,
);

labTest(
  "a person carries the share of Debian's server",
  async (lab) => {
    const [, debian] = await Promise.all([keyServer(lab, A), sshHost(lab, B).then(Server.prepare)]);
    const { host } = await newMachine(lab);
    const first = await setup(
      host,
      "--to",
      A,
      "--to",
      B,
      "--threshold=2",
      "--checker=true",
      ...UNATTENDED,
    );
    const [, path] = new RegExp(`copy (\\S+) to ${B} alone`).exec(first.log) ?? [];
    expect([first.status, path]).toEqual([1, "/run/mandos-unlock-setup/share-2.conf"]);
    // A run in between must not outdate what is on its way.
    const section = await host.sh(`cat ${path}`);
    expect((await setup(host, "--yes")).status).toBe(1);
    await debian.start({ clients: [section] });
    expect(await setup(host)).toMatchObject({
      status: 0,
      log: expect.stringContaining("2 of 2 came"),
    });
    expect(JSON.parse((await ran(host, ["status", "--json"])).stdout).isUnfinished).toBe(false);
  },
  15,
);
