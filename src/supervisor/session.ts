/** Turns settings into a supervisor that reports to the console. */

import type { Job } from "../channel/orders";
import { type KeyFiles, type KeyRole, mapRoles } from "../keys/files";
import { canonicalAddress, isIpv6, isLinkLocal, type ServerName } from "../linux/address";
import { inInitramfs } from "../linux/initramfs";
import { LUKSRKU_PORT, type Settings } from "../settings/table";
import { isShare } from "../volumes/bundle";
import type { Bound } from "../volumes/clevis/bindings";
import type { TangRequest } from "../volumes/clevis/pin";
import { isEmpty, type Means } from "./means";
import type { Narrator } from "./narrator";
import type { NetworkState } from "./network/access";
import type { HookSettings } from "./network/hooks";
import { Network } from "./network/network";
import type { Selection } from "./network/selection";
import type { PinBox } from "./pin-box";
import { labelOf, type ServerNews, trailOf } from "./server-news";
import type { ShareBox } from "./share-box";
import type { Deliver } from "./source";
import { type Observer, Supervisor } from "./supervisor";

/**
 * How far we may go with the network. "boot": hooks, links and routes. "links": no hooks, which
 * could rebuild links that a running system uses. "none": use it as it stands.
 */
export type Reach = "boot" | "links" | "none";

export interface SessionSettings extends Settings {
  /** The kernel option `mandos=connect` was given. */
  configureIp?: boolean;
}

export function hookSettings({
  hookDirectory,
  interfaces,
  debug,
  delay,
  connect,
}: Settings): HookSettings {
  return { directory: hookDirectory, interfaces, debug, delay, connect };
}

/** Those of Mandos and luksrku. Tang's are not known before a disk is there. */
export function namedServers({ servers, luksrku }: Settings): ServerName[] {
  return luksrku && !luksrku.isOff ? [...servers, ...luksrku.servers] : servers;
}

export function broadcasts({ luksrku }: Settings): boolean {
  return !!luksrku && !luksrku.isOff && luksrku.servers.length === 0;
}

export function selectionOf(settings: Settings): Selection {
  return {
    names: settings.interfaces,
    direct: settings.clevis || namedServers(settings).length > 0,
  };
}

/** Whether a boot under initramfs-tools gets an address for our sake. */
export function wantsAddress(settings: SessionSettings): boolean {
  const isNamed = namedServers(settings).some(({ host }: ServerName): boolean => !isIpv6(host));
  return !!settings.configureIp || settings.clevis || broadcasts(settings) || isNamed;
}

export function networkFor(settings: SessionSettings, reach: Reach): Network {
  const mayBeRouted = ({ host }: ServerName): boolean =>
    isIpv6(host) ? !isLinkLocal(host) : !canonicalAddress(host);
  return new Network({
    selection: selectionOf(settings),
    hooks: reach === "boot" ? hookSettings(settings) : undefined,
    mayChange: reach !== "none",
    configureIp: reach === "boot" && inInitramfs() && wantsAddress(settings),
    needsRouter: settings.clevis || namedServers(settings).some(mayBeRouted),
    delay: settings.delay,
  });
}

export function jobFor(settings: Settings, means: Means): Job {
  const { servers, priority, requireSignature, debug, luksrku } = settings;
  const encoded = (files: KeyFiles): Job["keys"] =>
    mapRoles((role: KeyRole): { path: string; data: string } => ({
      path: files[role].path,
      data: files[role].bytes.toString("base64"),
    }));
  const hasMandos = !!means.keys || isEmpty(means);
  return {
    keys: means.keys && encoded(means.keys),
    servers: hasMandos ? servers : [],
    discover: hasMandos && settings.connect === undefined,
    priority,
    luksrku: means.luksrku &&
      luksrku && {
        database: means.luksrku,
        servers: luksrku.servers,
        port: LUKSRKU_PORT,
        timeout: luksrku.timeout,
      },
    clevis: !!means.clevis,
    retryMs: settings.retry * 1000,
    once: false,
    isHeld: false,
    requireSignature,
    debug,
  };
}

/** A fetch that tells the console what happens, and delivers each whole secret. */
export class Session implements Observer {
  readonly supervisor: Supervisor;
  readonly #narrator: Narrator;
  readonly #deliver: Deliver;
  #shares: Promise<ShareBox> | undefined;
  #pins: PinBox | undefined;

  constructor(
    settings: SessionSettings,
    means: Means,
    reach: Reach,
    narrator: Narrator,
    deliver: Deliver,
  ) {
    const job = jobFor(settings, means);
    this.#narrator = narrator;
    this.#deliver = deliver;
    narrator.expect(job);
    this.supervisor = new Supervisor(job, networkFor(settings, reach), this);
  }

  /** Asks the Tang servers of a volume's bindings too. */
  async recover(bound: Bound): Promise<void> {
    const { PinBox } = await import("./pin-box");
    this.#pins ??= new PinBox(this.#remark, this.#deliver, (requests: TangRequest[]): void =>
      this.supervisor.askTang(requests),
    );
    this.#pins.bind(bound);
  }

  ready(keyId: string): void {
    this.#narrator.ready(keyId);
  }

  network(state: NetworkState): void {
    this.#narrator.network(state);
  }

  status(status: ServerNews, secret: Buffer): void {
    this.#narrator.status(status);
    if (status.state !== "served") return;
    const source = { label: labelOf(status), addresses: [trailOf(status)] };
    if (status.protocol === "tang") this.#pins?.add(status.request, source, Buffer.from(secret));
    else if (isShare(secret)) {
      const share = Buffer.from(secret);
      this.#shares ??= this.#openShareBox();
      void this.#shares.then((box: ShareBox): Promise<void> => box.add(source, share));
    } else this.#deliver(source, secret);
  }

  readonly #remark = (topic: string, line: string): void => this.#narrator.remark(topic, line);

  async #openShareBox(): Promise<ShareBox> {
    return new (await import("./share-box")).ShareBox(this.#remark, this.#deliver);
  }
}
