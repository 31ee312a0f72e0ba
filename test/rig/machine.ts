/** A running QEMU guest: its serial console and its monitor. */
import { existsSync } from "node:fs";
import { connect } from "node:net";
import type { Lab } from "./lab";
import { type Process, until } from "./process";

export interface Disk {
  path: string;
  /** Plugged in later by `plugDisk`. */
  late?: boolean;
  /** Disks with one serial number are paths to the same SCSI device. */
  serial?: string;
  /** Writes reach the file. Otherwise they are thrown away. */
  keep?: boolean;
}

export interface MachineOptions {
  disks?: (string | Disk | Promise<string>)[];
  /** The lan of each NIC. */
  nics?: string[];
  append?: string;
  memory?: number;
  arch?: keyof typeof BOARDS;
  cpu?: string;
  qemu?: string[];
}

/** Emulation is slow, and slower still beside other guests. */
const BOOT_PATIENCE_MS = 300_000;
export const KERNEL_OPTIONS = "console=ttyS0 quiet cryptomgr.notests mitigations=off";
const BOARDS = {
  amd64: { qemu: ["qemu-system-x86_64"], cpu: "Nehalem", console: "ttyS0" },
  // The CPU of the Raspberry Pi 3 and of many other small boards.
  arm64: { qemu: ["qemu-system-aarch64", "-M", "virt"], cpu: "cortex-a53", console: "ttyAMA0" },
};
let machines = 0;

const diskDevice = ({ serial }: Disk, index: number) =>
  serial
    ? `scsi-hd,drive=disk${index},serial=${serial},wwn=0x5000c50000000001`
    : `virtio-blk-pci,drive=disk${index}`;

export class Machine {
  #commands = 0;

  private constructor(
    readonly console: Process,
    readonly monitorPath: string,
    readonly disks: Disk[],
  ) {}

  /** QEMU loads the kernel itself, and ends when the guest reboots. */
  static start(lab: Lab, kernel: string, image: string, options: MachineOptions) {
    const { append = "", qemu = [], arch = "amd64" } = options;
    const line = `${KERNEL_OPTIONS.replace("ttyS0", BOARDS[arch].console)} ${append}`;
    const direct = ["-kernel", kernel, "-initrd", image, "-append", line];
    return Machine.powerOn(lab, { ...options, qemu: ["-no-reboot", ...direct, ...qemu] });
  }

  /** The BIOS boots the first disk. What the guest writes lasts through its reboots. */
  static async powerOn(lab: Lab, options: Omit<MachineOptions, "append">) {
    const board = BOARDS[options.arch ?? "amd64"];
    const { nics = ["lan"], memory = 768, cpu = board.cpu, qemu = [] } = options;
    const disks = (await Promise.all(options.disks ?? [])).map((disk) =>
      typeof disk === "string" ? { path: disk } : disk,
    );
    const id = ++machines;
    const monitor = `${lab.directory}/monitor${id}`;
    const args = [
      ...["-accel", "tcg", "-cpu", cpu, "-m", String(memory), "-nodefaults", "-display", "none"],
      ...[
        "-serial",
        "stdio",
        "-monitor",
        `unix:${monitor},server,nowait`,
        "-device",
        "virtio-rng-pci",
      ],
      ...qemu,
    ];
    if (disks.some(({ serial }) => serial)) args.push("-device", "virtio-scsi-pci");
    for (const [index, disk] of disks.entries()) {
      args.push(
        "-drive",
        `if=none,id=disk${index},format=raw,file.locking=off,file=${disk.path},snapshot=${disk.keep ? "off" : "on"}`,
      );
      if (!disk.late) args.push("-device", diskDevice(disk, index));
    }
    for (const [index, lan] of nics.entries()) {
      const tap = `tap${id}-${index}`;
      await lab.hub.sh(
        `ip tuntap add ${tap} mode tap; ip link set ${tap} master ${await lab.lan(lan)} up`,
      );
      args.push("-netdev", `tap,id=net${index},ifname=${tap},script=no,downscript=no`);
      const mac = `52:54:00:00:${(id % 256).toString(16).padStart(2, "0")}:0${index}`;
      if (!lan.startsWith("late"))
        args.push("-device", `virtio-net-pci,netdev=net${index},mac=${mac},romfile=`);
    }
    return new Machine(lab.hub.start([...board.qemu, ...args]), monitor, disks);
  }

  get log() {
    return this.console.log;
  }

  /** Our lines on the console, but for those of `unlocked`. */
  get said() {
    return this.log.match(/mandos-unlock: (?!unlocked )[^\r\n]*/g) ?? [];
  }

  /** The volumes that we have reported as unlocked, each on a line of its own. */
  get unlocked() {
    const line =
      /^mandos-unlock: unlocked (\S+) with the secret from \S+ port \d+ after [\d.]+ s\r?$/gm;
    return [...this.log.matchAll(line)].map(([, volume]) => volume);
  }

  sees(pattern: string | RegExp, ms = BOOT_PATIENCE_MS) {
    return this.console.sees(pattern, ms);
  }

  type(line: string) {
    this.console.type(`${line}\n`);
  }

  /** Waits for the real root, and returns the guest's seconds since its kernel started. */
  async reachesRoot() {
    const [line, seconds] = await this.sees(
      /REAL ROOT after ([\d.]+) s|\(initramfs\)|A file holds the secret|Kernel panic|Entering emergency mode/,
    );
    if (!seconds) throw new Error(`the boot ended in "${line}"`);
    return Number(seconds);
  }

  /** Runs a command in the guest's shell and returns its output. */
  async sh(command: string, ms?: number) {
    const mark = `${this.#commands++}`;
    this.type(`echo "<""${mark}>"; ${command}; echo "</""${mark}:$?>"`);
    const [, output, status] = await this.sees(new RegExp(`<${mark}>([^]*)</${mark}:(\\d+)>`), ms);
    if (status !== "0") throw new Error(`"${command}" failed with ${status}: ${output}`);
    return output.replaceAll("\r", "").trim();
  }

  /** What we must not leave to the real root: processes, links that are up, addresses and settings. */
  leftovers() {
    return this.sh(
      [
        // udev's own workers may take a moment longer to end.
        "for p in /proc/[0-9]*; do readlink $p/exe; done | grep -v -e '^/bin/busybox$' -e udev",
        "ip -o link | grep -v -e ' lo:' -e ': e[nt][a-z0-9]*: <BROADCAST,MULTICAST>'",
        "ip -o address | grep -v ' lo '",
        "grep -L 1 /proc/sys/net/ipv6/conf/e*/accept_dad 2>/dev/null",
        "grep -L 0 /proc/sys/vm/overcommit_memory",
        "find /run -name '*mandos*' -o -name 'net-*.conf'; true",
      ].join("; "),
    );
  }

  async monitor(command: string) {
    await until("QEMU's monitor", () => existsSync(this.monitorPath));
    const socket = connect(this.monitorPath);
    socket.write(`${command}\n`);
    let text = "";
    for await (const chunk of socket) {
      text += chunk;
      if (text.split("(qemu)").length > 2) break;
    }
    if (text.includes("Error")) throw new Error(`${command}: ${text}`);
  }

  plugDisk(index: number) {
    return this.monitor(`device_add ${diskDevice(this.disks[index], index)}`);
  }

  /** For a NIC on a lan whose name starts with "late". */
  plugNic(index: number) {
    return this.monitor(`device_add virtio-net-pci,netdev=net${index},romfile=`);
  }

  async stop() {
    this.console.kill("SIGKILL");
    await this.console.status;
  }
}
