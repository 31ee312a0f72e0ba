/** Debian's unmodified Mandos server, with the D-Bus and Avahi daemons that it needs. */
import type { Host } from "./host";
import { type Process, until } from "./process";

export interface ServerOptions {
  /** Sections of clients.conf. */
  clients?: (string | Promise<string>)[];
  port?: number;
  args?: string[];
  /** False for a server that can only be reached by its address. */
  announce?: boolean;
}

/** The server logs to /dev/log and nowhere else. */
const SYSLOG = `
import os, socket
log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
log.bind("/dev/log")
os.chmod("/dev/log", 0o666)
print("listening", flush=True)
while True: print(log.recv(4096).rstrip(b"\\0").decode(errors="replace"), flush=True)`;

export class Server {
  port = 9601;
  #mandos?: Process;

  private constructor(
    readonly host: Host,
    /** The server's log. */
    readonly log: Process,
  ) {}

  /** Starts the daemons, but not yet the server. */
  static async prepare(host: Host) {
    const log = host.start(["python3", "-c", SYSLOG]);
    await host.sh("mkdir -p /run/dbus; dbus-daemon --system --fork");
    const avahi = host.start(["avahi-daemon", "--no-drop-root", "--no-chroot", "--no-rlimits"]);
    await Promise.all([log.sees("listening"), avahi.sees("Server startup complete")]);
    return new Server(host, log);
  }

  /** Resolves once the server listens and, if it is to be, has been announced. */
  async start({ clients = [], port = this.port, args = [], announce = true }: ServerOptions) {
    this.port = port;
    const sections = (await Promise.all(clients)).join("\n");
    await this.host.write(
      "/etc/mandos/clients.conf",
      `[DEFAULT]\nchecker = true\ntimeout = PT5H\n${sections}`,
    );
    this.#mandos = this.host.start([
      ...[
        "mandos",
        "--foreground",
        "--no-restore",
        "--debuglevel",
        "DEBUG",
        "--port",
        String(port),
      ],
      ...["--servicename", this.host.name, ...(announce ? [] : ["--no-zeroconf"]), ...args],
    ]);
    await this.log.sees(announce ? "Zeroconf service established" : "Starting main loop");
    return this;
  }

  async stop(signal: NodeJS.Signals = "SIGTERM") {
    // Its helper and its children for each connection end with it, as when the machine goes down.
    await this.host.sh(`pkill --signal ${signal} --exact mandos`);
    await this.#mandos?.status;
    await until(
      "the server to end",
      async () => !(await this.host.sh("pgrep --exact mandos || true")),
    );
  }

  /** HOST:PORT, for a client whose link to the server is called `link`. */
  async address(link = "eth0") {
    return `${await this.host.linkLocal()}%${link}:${this.port}`;
  }

  /** How often the secret has been handed out. */
  get served() {
    return this.log.log.split("Sending secret to").length - 1;
  }
}
