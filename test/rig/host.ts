/** A machine in the lab: its own network, processes and throw-away Debian root. */
import { mkdtempSync, readFileSync } from "node:fs";
import { BINARY, once, PROJECT, SHARED } from "./paths";
import { Process, type StartOptions, until } from "./process";

export type Suite = "bookworm" | "trixie";

export interface RootSpec {
  kind?: "peer" | "guest";
  suite?: Suite;
  /** Each is a cached layer of Debian packages, split by commas. */
  layers?: string[];
}

const ENVIRONMENT = {
  PATH: "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
  HOME: "/root",
  LANG: "C.UTF-8",
  DEBIAN_FRONTEND: "noninteractive",
};

const NAMESPACES = ["--net", "--mount", "--uts", "--pid"];

const LISTED = readFileSync(`${PROJECT}/test/rig/roots.list`, "utf8");

/** The root's layers, top first and split by colons. */
export function debianRoot({ kind = "peer", suite = "bookworm", layers = [] }: RootSpec) {
  const argv = [`${PROJECT}/scripts/debian-root.sh`, kind, suite, ...layers];
  const line = argv.slice(1).join(" ");
  return once(line, async () => {
    if (!new RegExp(` ${RegExp.escape(line)}[ \n]`).test(LISTED))
      console.error(`Add "${line}" to test/rig/roots.list, or it is built on a test's time.`);
    return (await new Process("debian-root.sh", argv).text()).trim();
  });
}

export class Host {
  readonly processes: Process[] = [];

  private constructor(
    readonly name: string,
    readonly init: Process,
    readonly isRooted: boolean,
  ) {}

  /** Without `root` the host keeps this machine's files, for running QEMU. */
  static async create(name: string, labDirectory: string, root?: RootSpec) {
    const inside = root
      ? [
          `${PROJECT}/test/rig/enter-root.sh`,
          await debianRoot(root),
          mkdtempSync(`${labDirectory}/.root-`),
        ]
      : ["sh", "-c", "mount -t sysfs sysfs /sys; echo ready; cat"];
    const named = ["sh", "-c", 'hostname "$0" && exec "$@"', name];
    const unshare = ["unshare", ...NAMESPACES, "--fork", "--kill-child", "--mount-proc"];
    const init = new Process(name, [
      ...unshare,
      ...named,
      ...inside,
      labDirectory,
      PROJECT,
      SHARED,
    ]);
    await init.sees("ready").catch(() => init.bytes());
    return new Host(name, init, !!root);
  }

  start(argv: string[], options: StartOptions = {}) {
    const root = this.isRooted ? ["--root", "--wd"] : [];
    const enter = ["nsenter", `--target=${this.init.pid}`, ...NAMESPACES, ...root];
    const env = { ...ENVIRONMENT, ...options.env };
    const started = new Process(
      `${this.name}: ${argv.join(" ").slice(0, 200)}`,
      [...enter, ...argv],
      { ...options, env },
    );
    this.processes.push(started);
    return started;
  }

  /** Runs a shell script that must succeed, and returns its trimmed output. */
  async sh(script: string, input: string | Uint8Array = "") {
    return (await this.start(["sh", "-ec", script], { input }).text()).trim();
  }

  async write(path: string, content: string | Uint8Array, mode = "644") {
    const script = 'mkdir -p "$(dirname "$0")" && cat >"$0" && chmod "$1" "$0"';
    await this.start(["sh", "-ec", script, path, mode], { input: content }).bytes();
  }

  read(path: string) {
    return this.start(["cat", path]).bytes();
  }

  /** Starts the binary under test. */
  unlock(args: string[] = [], options?: StartOptions) {
    return this.start([BINARY, ...args], options);
  }

  /** Puts keys where an installed system has them. */
  async install(keys: { directory: string }, directory = "/etc/mandos-unlock/keys") {
    await this.sh(`mkdir -p ${directory}; cp -p ${keys.directory}/*key* ${directory}/`);
  }

  linkLocal(link = "eth0") {
    return until(`an address on ${link}`, async () => {
      const text = await this.sh(`ip -6 -o address show dev ${link} scope link -tentative`);
      return /fe80:[\w:]+/.exec(text)?.[0] ?? "";
    });
  }

  /** All that the client promises to leave as it found it. */
  networkState() {
    return this.sh(`
      ip -o link | sed -E 's/ (qdisc|state) [^ ]+//g'
      ip -o address | sed 's/valid_lft.*//'
      ip -4 route show table all; ip -6 route show table all
      grep -r . /proc/sys/net/ipv6/conf /proc/sys/net/ipv6/neigh/*/*_ms /proc/sys/net/ipv6/neigh/*/gc_* /proc/sys/net/ipv4/conf /proc/sys/kernel/printk 2>/dev/null | sort`);
  }

  async stop() {
    this.init.kill("SIGKILL");
    await Promise.all([this.init, ...this.processes].map(({ status }) => status));
  }
}
