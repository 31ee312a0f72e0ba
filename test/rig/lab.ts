/** A private network for one test: a switch, and the hosts that are plugged into it. */
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { Host, type RootSpec } from "./host";
import { type KeySpec, Keys } from "./keys";
import { Server, type ServerOptions } from "./server";

export interface PlugOptions {
  /** The switch has one bridge for each of these names. */
  lan?: string;
  /** Up, with its link-local address ready. */
  up?: boolean;
  /** False leaves the switch's end down. */
  carrier?: boolean;
  addresses?: string[];
  mac?: string;
  /** Isolated links hear all but each other. */
  isolated?: boolean;
}

export interface HostOptions extends RootSpec, PlugOptions {
  /** False for a host without eth0. */
  plugged?: boolean;
}

export class Lab {
  readonly hosts: Host[] = [];
  #lans = new Map<string, Promise<unknown>>();
  #count = 0;

  private constructor(
    /** Hosts see it as /lab. */
    readonly directory: string,
    readonly hub: Host,
  ) {}

  static async open() {
    if (process.getuid?.() !== 0) throw new Error("the lab needs root");
    const directory = mkdtempSync(`${tmpdir()}/mandos-lab-`);
    chmodSync(directory, 0o755);
    const hub = await Host.create("switch", directory);
    await hub.sh("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6");
    return new Lab(directory, hub);
  }

  /** Makes the bridge on first use. */
  async lan(name = "lan") {
    const create = `ip link add name ${name} up type bridge mcast_snooping 0 forward_delay 0`;
    if (!this.#lans.has(name)) this.#lans.set(name, this.hub.sh(create));
    await this.#lans.get(name);
    return name;
  }

  /** Gives `host` a link. Returns the name of the switch's port, for pulling the cable. */
  async plug(
    host: Host,
    link: string,
    { lan, up, carrier = true, addresses = [], mac, isolated }: PlugOptions = {},
  ) {
    const port = `port${this.#count++}`;
    // Process numbers are those of this machine, so this runs outside the switch's PID namespace.
    const peer = [
      "peer",
      "name",
      link,
      ...(mac ? ["address", mac] : []),
      "netns",
      String(host.init.pid),
    ];
    await Bun.$`nsenter --target=${this.hub.init.pid} --net ip link add ${port} type veth ${peer}`;
    await this.hub.sh(`ip link set ${port} master ${await this.lan(lan)} ${carrier ? "up" : ""}`);
    if (isolated) await this.hub.sh(`bridge link set dev ${port} isolated on`);
    if (up)
      await host.sh(`echo 0 >/proc/sys/net/ipv6/conf/${link}/accept_dad; ip link set ${link} up`);
    for (const address of addresses) await host.sh(`ip address add ${address} dev ${link}`);
    if (up && carrier) await host.linkLocal(link);
    return port;
  }

  /** A host whose eth0 is plugged in and, unless `up` is set, down as at boot. */
  async host(options: HostOptions = {}) {
    const host = await Host.create(`host${this.#count++}`, this.directory, options);
    this.hosts.push(host);
    if (options.plugged ?? true) await this.plug(host, "eth0", options);
    return host;
  }

  /** A host with the default keys where the client looks for them. */
  async client(options: HostOptions & { keys?: Keys } = {}) {
    const host = await this.host(options);
    await host.install(options.keys ?? (await this.keys()));
    return host;
  }

  /** It routes between 192.0.2.0/24 on "lan" and 198.51.100.0/24 on "far", and has dnsmasq. */
  async router() {
    const options = { up: true, addresses: ["192.0.2.1/24"], layers: ["dnsmasq-base"] };
    const host = await this.host(options);
    await this.plug(host, "eth1", { lan: "far", up: true, addresses: ["198.51.100.1/24"] });
    await host.sh("echo 1 >/proc/sys/net/ipv4/ip_forward");
    return host;
  }

  /** Makes the switch drop the frames that any of these nftables matches picks. None heals it. */
  async drop(...matches: string[]) {
    const rules = matches.map((match) => `${match} drop\n`).join("");
    const chain = `chain forward { type filter hook forward priority 0\n${rules}}`;
    await this.hub.sh("nft -f -", `flush ruleset\ntable bridge lab {\n${chain}\n}\n`);
  }

  /** It has ::1 in the /64 `prefix` and advertises that, by radvd with these settings. */
  async advertiser(prefix: string, settings = "") {
    const host = await this.host({ up: true, layers: ["radvd"] });
    const config = `interface eth0 { AdvSendAdvert on; ${settings} prefix ${prefix}/64 {}; };\n`;
    await host.write("/etc/radvd.conf", config);
    await host.sh(`ip address add ${prefix}1/64 dev eth0
      echo 1 >/proc/sys/net/ipv6/conf/all/forwarding`);
    await host.start(["radvd", "--nodaemon", "--logmethod=stderr"]).sees("started");
    return host;
  }

  /** A host with D-Bus and Avahi, on which the server can be started later. */
  async serverHost(options: HostOptions = {}) {
    return Server.prepare(await this.host({ up: true, ...options }));
  }

  /** A running server. `secret` enrols the default keys with it. */
  async server(options: HostOptions & ServerOptions & { secret?: string | Uint8Array } = {}) {
    const clients = options.secret === undefined ? options.clients : [this.section(options.secret)];
    return (await this.serverHost(options)).start({ ...options, clients });
  }

  keys(spec: KeySpec = {}) {
    return Keys.make(spec, async (suite, work) => {
      // Other labs may be waiting for the result, so the host must not end with this one.
      const lab = await Lab.open();
      try {
        return await work(await lab.host({ suite, plugged: false }));
      } finally {
        await lab.close();
      }
    });
  }

  /** The clients.conf section of the default keys. */
  async section(secret: string | Uint8Array, ...settings: string[]) {
    return (await this.keys()).section(secret, ...settings);
  }

  /** What every program printed, for a test that has failed. */
  transcript() {
    return [this.hub, ...this.hosts]
      .flatMap((host) => host.processes)
      .filter(({ name, log }) => log.trim() && !/: (sh -ec|cat|avahi-daemon)/.test(name))
      .map(
        ({ name, log }) =>
          `--- ${name.split("\n")[0]}\n${log.slice(name.includes("python3") ? -600 : -5000).replace(/(.{400}).+/g, "$1...")}`,
      )
      .join("\n");
  }

  async close() {
    await Promise.all([this.hub, ...this.hosts].map((host) => host.stop()));
    rmSync(this.directory, { recursive: true, force: true });
  }
}

export async function withLab<T>(work: (lab: Lab) => Promise<T>, timeoutMs = 3_600_000) {
  const lab = await Lab.open();
  const overdue = Promise.withResolvers<never>();
  const limit = Number(process.env.LAB_SECONDS) * 1000 || timeoutMs;
  const timer = setTimeout(() => overdue.reject(new Error("the test took too long")), limit);
  try {
    return await Promise.race([work(lab), overdue.promise]);
  } catch (error) {
    console.error(lab.transcript());
    throw error;
  } finally {
    clearTimeout(timer);
    await lab.close();
  }
}
