/** Turns settings into a supervisor that reports to the console. */

import type { Job } from "../channel/orders";
import { type KeyFiles, type KeyRole, mapRoles } from "../keys/files";
import { canonicalAddress, isIpv6, isLinkLocal, type ServerName } from "../linux/address";
import { inInitramfs } from "../linux/initramfs";
import type { Settings } from "../settings/table";
import { isShare } from "../volumes/bundle";
import type { Narrator } from "./narrator";
import type { NetworkState } from "./network/access";
import type { HookSettings } from "./network/hooks";
import { Network } from "./network/network";
import type { Selection } from "./network/selection";
import { labelOf, type ServerNews } from "./server-news";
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

export function selectionOf({ interfaces, servers }: Settings): Selection {
  return { names: interfaces, direct: servers.length > 0 };
}

/** Whether a boot under initramfs-tools gets an address for our sake. */
export function wantsAddress({ configureIp, servers }: SessionSettings): boolean {
  return !!configureIp || servers.some(({ host }: ServerName): boolean => !isIpv6(host));
}

export function networkFor(settings: SessionSettings, reach: Reach): Network {
  return new Network({
    selection: selectionOf(settings),
    hooks: reach === "boot" ? hookSettings(settings) : undefined,
    mayChange: reach !== "none",
    configureIp: reach === "boot" && inInitramfs() && wantsAddress(settings),
    needsRouter: settings.servers.some(({ host }: ServerName): boolean =>
      isIpv6(host) ? !isLinkLocal(host) : !canonicalAddress(host),
    ),
    delay: settings.delay,
  });
}

export function jobFor(settings: Settings, keys: KeyFiles | undefined): Job {
  const { servers, priority, requireSignature, debug } = settings;
  const encoded = (files: KeyFiles): Job["keys"] =>
    mapRoles((role: KeyRole): { path: string; data: string } => ({
      path: files[role].path,
      data: files[role].bytes.toString("base64"),
    }));
  return {
    keys: keys && encoded(keys),
    servers,
    discover: settings.connect === undefined,
    priority,
    retryMs: settings.retry * 1000,
    once: false,
    isHeld: false,
    requireSignature,
    debug,
  };
}

export function supervise(
  settings: SessionSettings,
  keys: KeyFiles | undefined,
  reach: Reach,
  observer: Observer,
): Supervisor {
  return new Supervisor(jobFor(settings, keys), networkFor(settings, reach), observer);
}

/** Tells the console what happens, and delivers each whole secret. */
export function narrated(narrator: Narrator, deliver: Deliver): Observer {
  let box: Promise<ShareBox> | undefined;
  const openBox = async (): Promise<ShareBox> =>
    new (await import("./share-box")).ShareBox(
      (topic: string, line: string): void => narrator.remark(topic, line),
      deliver,
    );
  return {
    ready: (keyId: string): void => narrator.ready(keyId),
    network: (state: NetworkState): void => narrator.network(state),
    status(status: ServerNews, secret: Buffer): void {
      narrator.status(status);
      if (status.state !== "served") return;
      const source = { label: labelOf(status), addresses: [status.address] };
      if (isShare(secret)) {
        const share = Buffer.from(secret);
        box ??= openBox();
        void box.then((one: ShareBox): Promise<void> => one.add(source, share));
      } else deliver(source, secret);
    },
  };
}
