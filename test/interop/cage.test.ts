/** The worker's confinement, and the supervisor's watch over it. */
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { readIfPresent } from "../../src/base/files";
import { allowedCalls } from "../../src/linux/allowed-calls";
import { BINARY, childrenOf, expect, type Host, labTest, SECRET, until } from "../rig";
import { rogueServer } from "../rig/rogue";

const BUN = "/project/node_modules/.bin/bun";
const asUser = (id: number) => ["setpriv", `--reuid=${id}`, `--regid=${id}`, "--clear-groups"];

for (const suite of ["bookworm", "trixie"] as const) {
  for (const [caller, id] of [
    ["root", 65534],
    ["a user", 1000],
  ] as const) {
    labTest(
      `every escape fails in the cage of a worker that ${caller} starts, on ${suite}`,
      async (lab) => {
        const host = await lab.host({ suite, plugged: false });
        await host.sh("chmod 1777 /dev/shm");
        // PR_SET_PTRACER_ANY keeps Yama, where there is one, from doing the cage's work.
        const script = `import ctypes, os, time
ctypes.CDLL(None).prctl(0x59616d61, ctypes.c_ulong(-1), 0, 0, 0)
open("/tmp/victim-maps", "w").write(open("/proc/self/maps").read())
print("pid", os.getpid(), flush=True); time.sleep(600)`;
        const [, victim] = await host
          .start([...asUser(id), "python3", "-c", script])
          .sees(/pid (\d+)\n/);
        const tried = async (how: string) => {
          const probe = [BUN, "/project/test/rig/escapes.ts", how, victim];
          const output = await host.start([...(id === 1000 ? asUser(id) : []), ...probe]).text();
          return Object.entries<string>(JSON.parse(output));
        };
        const caged = await tried("caged");
        expect(caged.length).toBeGreaterThan(30);
        expect(caged.filter(([, result]) => !/^(ENOSYS|EPERM)$/.test(result))).toEqual([]);
        // Without the cage they work, but for those that a kernel may be set up to refuse.
        const refused = (await tried("free")).filter(
          ([name, result]) => result !== "done" && !/namespace|io_uring|netfilter/.test(name),
        );
        expect(refused).toEqual([["a program", "ENOENT"]]);
      },
    );
  }

  labTest(`the cage refuses the worker nothing that it needs, on ${suite}`, async (lab) => {
    const secret = Buffer.alloc(2 ** 21, SECRET);
    const server = await lab.serverHost({ addresses: ["192.0.2.1/24"], layers: ["dnsmasq-base"] });
    await server.host
      .start("dnsmasq -d --no-resolv --host-record=keys.example,192.0.2.1".split(" "))
      .sees("started");
    const host = await lab.client({ suite, layers: ["strace"], addresses: ["192.0.2.2/24"] });
    await host.write("/etc/resolv.conf", "nameserver 192.0.2.1\n");
    const run = host.start([
      "strace",
      "-ff",
      "-o",
      "/tmp/trace",
      BINARY,
      "--server=keys.example:1",
    ]);
    await run.sees("192.0.2.1 port 1 is unreachable");
    await server.start({ clients: [lab.section(secret)] });
    expect((await run.bytes()).equals(secret)).toBe(true);
    const refused = await host.sh("cat /tmp/trace.* | grep -E '= -1 (ENOSYS|EPERM)'");
    const harmless = [
      // libc falls back to clone.
      "clone3(",
      // The runtime does without a statistic, a terminal and the names of links.
      '"/proc/self/statm"',
      "TCGETS",
      "TIOCGPTN",
      "socket(AF_UNIX",
      "SIOCGIFNAME",
      // The kernel itself refuses address zero.
      "mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE|MAP_FIXED",
    ];
    const isHarmless = (line: string) => harmless.some((text) => line.includes(text));
    expect(refused.split("\n").filter((line) => !isHarmless(line))).toEqual([]);
  });
}

labTest("the numbers of the allowed calls are the kernel's, on amd64 and arm64", async (lab) => {
  const host = await lab.host({ suite: "trixie", layers: ["linux-libc-dev"], plugged: false });
  const [amd64, arm64] = await Promise.all(
    ["x86", "arm64"].map((name) => host.sh(`cat /usr/lib/linux/uapi/${name}/asm/unistd_64.h`)),
  );
  for (const { name, numbers } of allowedCalls(1)) {
    const found = [amd64, arm64].map((text) => new RegExp(`__NR_${name} (\\d+)`).exec(text)?.[1]);
    expect([name, ...numbers]).toEqual([name, ...found.filter(Boolean).map(Number)]);
  }
});

async function waitingWorker(host: Host) {
  const run = host.unlock(["--retry=1"]);
  await run.sees("refused us");
  return { run, worker: childrenOf(run.pid)[0] };
}

labTest(
  "root's worker has an empty root, is the first to go for memory, and dies with us",
  async (lab) => {
    await lab.server();
    const host = await lab.client();
    const { run, worker } = await waitingWorker(host);
    for (const thread of readdirSync(`/proc/${worker}/task`))
      expect(readlinkSync(`/proc/${worker}/task/${thread}/root`)).toEndWith("(deleted)");
    expect(await host.sh("ls -A /run")).not.toContain("empty");
    expect(readFileSync(`/proc/${worker}/oom_score_adj`, "utf8")).toBe("1000\n");
    process.kill(worker, "SIGSTOP");
    run.kill("SIGKILL");
    await until(
      "the worker's end",
      async () => !(await host.sh("pgrep -f internal-worke[r] || true")),
    );
  },
);

labTest("without seccomp the console says so once, and the secret still comes", async (lab) => {
  await lab.server({ secret: SECRET });
  const host = await lab.client({ layers: ["strace"] });
  const noSeccomp = "strace -f -o /dev/null -e trace=seccomp -e inject=seccomp:error=ENOSYS";
  const run = host.start([...noSeccomp.split(" "), BINARY]);
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr).toMatch(/^mandos-unlock: the worker is not confined: .*\n$/);
});

labTest("a worker that stops responding is replaced", async (lab) => {
  const server = await lab.server();
  const { run, worker } = await waitingWorker(await lab.client());
  process.kill(worker, "SIGSTOP");
  const next = await until("another worker", () =>
    childrenOf(run.pid).find((one) => one !== worker),
  );
  process.kill(next, "SIGSTOP");
  await server.stop();
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr.match(/(?<=the worker ended \().*/g)).toEqual(
    [10, 20].map((seconds) => `it did not respond for ${seconds} s); starting another`),
  );
});

labTest("workers that are killed as they start do not end the unlock", async (lab) => {
  const server = await lab.serverHost();
  const run = (await lab.client()).unlock();
  const killed = new Set<number>();
  await until("five workers", () => {
    for (const worker of childrenOf(run.child.pid).flatMap(childrenOf)) {
      if (!killed.has(worker)) process.kill(worker, "SIGKILL");
      killed.add(worker);
    }
    return killed.size >= 5;
  });
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
});

labTest("the server whose blob ended a worker is asked last", async (lab) => {
  const host = await lab.client({ plugged: false });
  const keys = await lab.keys();
  const large = await keys.encrypt(host, Buffer.alloc(2 ** 23, SECRET), "--compress-algo bzip2");
  const servers = ["--server=127.0.0.1:7000", "--server=127.0.0.1:7001"];
  const run = host.unlock([...servers, "--retry=0.2", "--delay=600", "--debug"]);
  await run.sees("our key ID");
  const [worker] = childrenOf(run.pid);
  // While nobody reads, the worker cannot get so large a secret off its hands.
  run.kill("SIGSTOP");
  await rogueServer(host, "serve", 7000, large);
  await until("the decryption", () =>
    /RssAnon:\s*([2-9]\d{4}|\d{6})/.test(readIfPresent(`/proc/${worker}/status`) ?? ""),
  );
  process.kill(worker, "SIGKILL");
  await rogueServer(host, "serve", 7001, await keys.encrypt(host, SECRET));
  // nsenter has stopped with its child, and wakes it in turn.
  run.child.kill("SIGCONT");
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr).toContain("starting another, which will ask 127.0.0.1 port 7000 last");
});

const MISDEEDS = {
  hoards: "it used over 256 MiB",
  "asks and never reads": "it stopped reading",
  "sends a huge frame": "it sent nonsense: a frame is too long",
  chatters: undefined,
  "leaves a child": undefined,
};
for (const [how, reason] of Object.entries(MISDEEDS)) {
  labTest(
    `the supervisor stays small and restores the network when the worker ${how}`,
    async (lab) => {
      const host = await lab.host();
      const before = await host.networkState();
      const run = host.start([BUN, "/project/test/rig/tampered.ts", how]);
      if (reason) await run.sees(`the worker ended (${reason}); starting another`);
      await until("a link and a worker", () => /ready/.test(run.log) && /link is up/.test(run.log));
      run.kill();
      expect(Number(await run.text())).toBeLessThan(150);
      expect(await host.networkState()).toBe(before);
    },
  );
}
