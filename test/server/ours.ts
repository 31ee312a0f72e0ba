/** Our compiled server on a host of the lab, and Debian's programs as its judges. */
import { version } from "../../package.json";
import { type Host, type Lab, QUICK, SECRET, until } from "../rig";
import type { Keys } from "../rig/keys";
import type { HostOptions } from "../rig/lab";
import type { Process } from "../rig/process";

export const SERVER = "/project/dist/mandos-unlock-server";
export const SERVER_DEB = `/project/dist/mandos-unlock-server_${version}_${process.arch === "x64" ? "amd64" : process.arch}.deb`;
export const STATE = "/var/lib/mandos";
export const PORT = 9601;
export const BUN = "/project/node_modules/.bin/bun";
export const QUIET_SETTINGS = "[DEFAULT]\nuse_dbus = no\nzeroconf = no\n";

export const quickKeys = (lab: Lab) => lab.keys({ args: QUICK });

/** The section of `quickKeys`, which is called [client]. */
export const enrolled = async (lab: Lab, ...settings: string[]) =>
  (await quickKeys(lab)).section(SECRET, ...settings);

/** The section of a client that never asks. */
export function absent(name: string, ...settings: string[]) {
  const id = new Bun.CryptoHasher("sha256").update(name).digest("hex");
  return `[${name}]\nkey_id = ${id}\nfingerprint = 00\nsecret = AAAA\n${settings.join("\n")}\n`;
}

export function debianClient(host: Host, keys: Keys, ...args: string[]) {
  // The smallest size saves it from spending seconds on parameters that TLS 1.3 never uses.
  const script = 'exec /usr/lib/*/mandos/plugins.d/mandos-client --dh-bits=512 "$@"';
  const client = host.start(["sh", "-c", script, "sh", ...keys.fileFlags, ...args]);
  // It never gives up by itself.
  const patience = setTimeout(() => client.kill("SIGKILL"), 90_000);
  void client.status.then(() => clearTimeout(patience));
  return client;
}

export class Ours {
  process!: Process;

  constructor(
    readonly lab: Lab,
    readonly host: Host,
  ) {}

  /** A host with a system bus and without Avahi. */
  static async prepare(lab: Lab, options: HostOptions = {}) {
    const ours = new Ours(lab, await lab.host({ up: true, ...options }));
    await ours.startBus();
    return ours;
  }

  static async run(lab: Lab, sections: (string | Promise<string>)[], ...args: string[]) {
    const ours = await Ours.prepare(lab);
    await ours.configure(...sections);
    return ours.start(...args);
  }

  /** On a host without a bus. */
  static async alone(lab: Lab, sections: (string | Promise<string>)[], options: HostOptions = {}) {
    const ours = new Ours(lab, await lab.host({ plugged: false, ...options }));
    await ours.host.write("/etc/mandos/mandos.conf", QUIET_SETTINGS);
    await ours.configure(...sections);
    return ours;
  }

  startBus() {
    return this.host.sh("mkdir -p /run/dbus; rm -f /run/dbus/pid; dbus-daemon --system --fork");
  }

  configure(...sections: (string | Promise<string>)[]) {
    return this.configureWith("checker = true", ...sections);
  }

  /** `defaults` are lines for [DEFAULT]. */
  async configureWith(defaults: string, ...sections: (string | Promise<string>)[]) {
    const text = `[DEFAULT]\n${defaults}\ntimeout = PT5H\n${(await Promise.all(sections)).join("\n")}`;
    // A new file, as editors make, that only root can read.
    await this.host.write("/etc/mandos/new", text, "600");
    await this.host.sh("mv /etc/mandos/new /etc/mandos/clients.conf");
  }

  launch(...args: string[]) {
    this.process = this.host.start([SERVER, "--debug", "--port", String(PORT), ...args]);
    return this.process;
  }

  async start(...args: string[]) {
    await this.launch(...args).sees("listening on");
    return this;
  }

  /** At the default log level, and behind a command such as `env` or `setpriv`. */
  async startPlain(before: string[] = [], ...args: string[]) {
    this.process = this.host.start([
      ...before,
      SERVER,
      "--foreground",
      "--port",
      `${PORT}`,
      ...args,
    ]);
    await this.process.sees("listening on");
    return this;
  }

  async stop(signal: NodeJS.Signals = "SIGTERM") {
    this.process.kill(signal);
    return this.process.status;
  }

  async restart(signal: NodeJS.Signals = "SIGKILL", ...args: string[]) {
    await this.stop(signal);
    return this.start(...args);
  }

  async reload(...sections: (string | Promise<string>)[]) {
    await this.configure(...sections);
    this.process.kill("SIGHUP");
    return (await this.process.sees(/(not )?reloaded.*/))[0];
  }

  /** One of the server's own commands. */
  command(args: string[], input = "") {
    return this.host.start([SERVER, ...args], { input });
  }

  /** One that must succeed. */
  order(...args: string[]) {
    return this.command(args).text();
  }

  async listed(name: string) {
    return JSON.parse(await this.order("list", "--json", name))[0];
  }

  /** Whether the holder of `quickKeys` gets a secret. */
  async isServed() {
    return (await this.peer("honest")).secretBytes > 0;
  }

  /** Debian's mandos-ctl, which must succeed. */
  ctl(...args: string[]) {
    return this.host.start(["mandos-ctl", ...args]).text();
  }

  async dump() {
    return JSON.parse(await this.ctl("--dump-json"));
  }

  async enabledNames() {
    const dump = await this.dump();
    return Object.keys(dump).filter((name) => dump[name].Enabled);
  }

  property(name: string, key: string, value: unknown) {
    return until(
      `${key} of ${name} to be ${value}`,
      async () => (await this.dump())[name][key] === value,
    );
  }

  /** Debian's client on this host, which keeps asking until it has the secret. */
  async ask(keys?: Keys, ...args: string[]) {
    const flags = ["--interface=none", `--connect=::1:${PORT}`, "--retry=600", ...args];
    return debianClient(this.host, keys ?? (await quickKeys(this.lab)), ...flags);
  }

  /** Runs test/server/peer.ts against this server, and returns what it reports. */
  async peer(behaviour: string, ...args: string[]) {
    return JSON.parse(await (await this.startPeer(behaviour, ...args)).text());
  }

  async startPeer(behaviour: string, ...args: string[]) {
    const { directory } = await quickKeys(this.lab);
    return this.host.start([BUN, "/project/test/server/peer.ts", directory, behaviour, ...args]);
  }
}
