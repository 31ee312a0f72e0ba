/** Debian's Tang servers, and its Clevis to bind volumes to them. */
import type { Host } from "./host";
import type { HostOptions, Lab } from "./lab";
import { listens } from "./luksrku";
import { SECRET } from "./paths";

export const CLEVIS = ["clevis-luks,tang,libpwquality-tools,cracklib-runtime,socat"];

let count = 0;

/** A server's keys. Volumes can be bound to them while no server runs. */
export class Tang {
  readonly keys = `/lab/tang-${count++}`;

  private constructor(readonly tools: Host) {}

  static async create(tools: Host) {
    const tang = new Tang(tools);
    await tools.sh(`mkdir ${tang.keys}; cd ${tang.keys}
      jose jwk gen -i '{"alg":"ES512"}' -o sign.jwk; jose jwk gen -i '{"alg":"ECMR"}' -o exchange.jwk
      printf 'GET /adv HTTP/1.1\\r\\n\\r\\n' | /usr/libexec/tangd . 2>/dev/null | tail -n 1 >${tang.keys}.adv`);
    return tang;
  }

  /** The settings of a tang pin. */
  at(url: string) {
    return { url, adv: `${this.keys}.adv` };
  }

  async serve(host: Host, port = 80) {
    const listen = `TCP6-LISTEN:${port},ipv6only=0,reuseaddr,fork`;
    const process = host.start(["socat", listen, `EXEC:/usr/libexec/tangd ${this.keys}`]);
    await listens(host, port);
    return process;
  }
}

export const tangHost = (lab: Lab, address: string, options: HostOptions = {}) =>
  lab.host({ up: true, addresses: [`${address}/24`], layers: CLEVIS, ...options });

/** `key` opens the device. */
export async function bind(
  tools: Host,
  device: string,
  pin: string,
  settings: object,
  key = SECRET,
) {
  const argv = [
    "clevis",
    "luks",
    "bind",
    "-y",
    "-k",
    "-",
    "-d",
    device,
    pin,
    JSON.stringify(settings),
  ];
  await tools.start(argv, { input: key }).bytes();
}

/** The same for a disk of a guest, which has no Clevis. */
export async function bindInGuest(
  tools: Host,
  guest: Host,
  device: string,
  ...rest: [string, object, string?]
) {
  await guest.sh(`cp --sparse=always ${device} /lab/binding`);
  await bind(tools, "/lab/binding", ...rest);
  await guest.sh(`mv /lab/binding ${device}`);
}
