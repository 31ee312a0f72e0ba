/**
 * The real supervisor over a worker that has been taken over. Usage: tampered.ts HOW
 * It prints its peak memory in MB when SIGTERM has ended it.
 */
import { readFileSync } from "node:fs";
import { writeAll } from "../../src/base/files";
import { untilSignalled } from "../../src/base/lifetime";
import { encodeFrame } from "../../src/channel/frames";
import { resolve } from "../../src/settings/table";
import { jobFor, networkFor } from "../../src/supervisor/session";
import { Supervisor } from "../../src/supervisor/supervisor";

const [how, role] = process.argv.slice(2);
const send = (report: object, times = 1) =>
  writeAll(1, Buffer.concat(Array(times).fill(encodeFrame(report as never))));
const hoard: Buffer[] = [];

const MISDEEDS: Record<string, (round: number) => void> = {
  hoards: () => hoard.length < 64 && hoard.push(Buffer.alloc(2 ** 24, 1)),
  "asks and never reads": (id) => send({ type: "lease", id, link: 99, address: "fd00::1" }),
  chatters: () => send({ type: "pong" }, 1000),
  "sends a huge frame": () => writeAll(1, Buffer.alloc(8, 0x7f)),
};

if (role === "worker") {
  send({ type: "ready", keyId: "" });
  if (how === "leaves a child")
    Bun.spawn(["sleep", "600"], { stdout: "inherit", stdin: "inherit" });
  for (let round = 0; ; round++) (MISDEEDS[how] ?? (() => Bun.sleepSync(100)))(round);
}

const spawn = Bun.spawn;
Bun.spawn = ((_: string[], options: never) =>
  spawn([process.execPath, import.meta.path, how, "worker"], options)) as never;
const settings = resolve([]);
await new Supervisor(jobFor(settings, {}), networkFor(settings, "links"), {
  ready: () => console.error("ready"),
  network: ({ usable }) => usable.length > 0 && console.error("link is up"),
  status: () => {},
}).run(untilSignalled());
console.log(Number(/VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"))?.[1]) >> 10);
process.exit(0);
