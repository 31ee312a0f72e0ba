/** swtpm, which a guest root reaches as /dev/tpmrm0 and QEMU as a chip. Both see one state. */
import { Guest, type GuestOptions } from "./guest";
import type { Host } from "./host";
import type { Lab } from "./lab";
import { type Process, until } from "./process";

const BUN = "/project/node_modules/.bin/bun";
/** All that SeaBIOS measures into PCR 7: the separator, four bytes of 0xff. */
const SEPARATOR = new Bun.CryptoHasher("sha256").update(Buffer.alloc(4, 0xff)).digest("hex");

export class Tpm {
  process?: Process;
  #relay?: Process;

  private constructor(
    readonly lab: Lab,
    readonly host: Host,
    /** Its state and sockets are there, as hosts see it. */
    readonly directory: string,
  ) {}

  static async create(lab: Lab) {
    const host = await lab.host({ layers: ["swtpm,tpm2-tools,socat"], plugged: false });
    await host.sh(`mkdir /lab/${host.name}`);
    return new Tpm(lab, host, `/lab/${host.name}`);
  }

  async #powerOn(...args: string[]) {
    await this.powerOff();
    const { directory } = this;
    await this.host.sh(`rm -f ${directory}/socket`);
    this.process = this.host.start([
      "swtpm",
      "socket",
      "--tpm2",
      `--log=file=${directory}/log`,
      `--tpmstate=dir=${directory}`,
      ...args,
    ]);
    await until("swtpm", () => this.host.sh(`ls ${directory} | grep -x socket || true`));
  }

  async powerOff() {
    for (const one of [this.#relay, this.process]) {
      one?.kill();
      await one?.status;
    }
  }

  /**
   * As on a machine that has booted. No resource manager lies between, so a handle that is not
   * flushed stays. What crosses the bus is added to the file `bus`.
   */
  async attach(host: Host) {
    const socket = `${this.directory}/socket`;
    await this.#powerOn(
      `--server=type=unixio,path=${socket}`,
      "--flags=not-need-init,startup-clear",
    );
    this.#relay = host.start([BUN, "/project/test/rig/tpm-relay.ts", this.directory]);
    await this.#relay.sees("ready");
    await this.extend(7, SEPARATOR);
    return this;
  }

  extend(pcr: number, digest = "1".repeat(64)) {
    return this.tools(`tpm2_pcrextend ${pcr}:sha256=${digest}`);
  }

  /** Runs a script of tpm2-tools. */
  tools(script: string) {
    return this.host.sh(
      `cd /tmp; export TPM2TOOLS_TCTI='cmd:socat - unix-connect:${this.directory}/socket'; ${script}`,
    );
  }

  /** QEMU's arguments, for a cold start. */
  async chip(kind: "tis" | "crb" = "tis") {
    await this.#powerOn(`--ctrl=type=unixio,path=${this.directory}/socket`);
    const socket = `${this.directory.replace("/lab", this.lab.directory)}/socket`;
    return [
      ...["-chardev", `socket,id=swtpm,path=${socket}`],
      ...["-tpmdev", "emulator,id=tpm,chardev=swtpm", "-device", `tpm-${kind},tpmdev=tpm`],
    ];
  }
}

/** A guest whose image is sealed to a new TPM. */
export async function sealedGuest(lab: Lab, settings: string, options: GuestOptions = {}) {
  const [guest, tpm] = await Promise.all([
    Guest.create(lab, { ...options, settings }),
    Tpm.create(lab),
  ]);
  await tpm.attach(guest.host);
  await guest.build();
  return { guest, tpm };
}
