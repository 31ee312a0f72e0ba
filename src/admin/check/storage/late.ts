/** The volumes that systemd opens on the real system, after the image has done its part. */
import { existsSync } from "node:fs";
import type { CrypttabEntry } from "../../../volumes/crypttab";
import type { Doubt } from "../finding";
import type { Target } from "../opening";
import { switchOf } from "../options";
import { wantedEntry } from "../trial";
import { whyUnserved } from "./afterwards";
import { identityOf, layersUnder, mountedAt, readMounts } from "./blocks";
import { hasRandomKey } from "./needs";
import { isNofail, listedVolumes, tokenOf } from "./targets";

/** What the image hands over. */
export interface Handover {
  /** Names and devices that the real system need not open. */
  early: string[];
  isDracut: boolean;
  options: string[];
}

/** The mappings under file systems that the boot waits for; true if it does so before the network. */
export async function awaitedMappings(signal: AbortSignal): Promise<Map<string, boolean>> {
  const awaited = new Map<string, boolean>();
  for (const { source, type, options } of readMounts("/etc/fstab")) {
    if (options.includes("nofail") || options.includes("noauto") || type === "swap") continue;
    const { mappings = [] } = (await layersUnder([source], signal)) ?? {};
    for (const { name } of [{ name: source.replace(/^\/dev\/mapper\//, "") }, ...mappings])
      awaited.set(name, !!awaited.get(name) || !options.includes("_netdev"));
  }
  return awaited;
}

function keyFileOf({ name, key }: CrypttabEntry): string | undefined {
  const isFleeting = (path: string): boolean =>
    /^\/(run|var\/run|dev\/shm)\//.test(path) ||
    (path.startsWith("/tmp/") && mountedAt("/tmp")?.type === "tmpfs");
  return [key, `/etc/cryptsetup-keys.d/${name}.key`].find(
    (path: string): boolean => path.startsWith("/") && existsSync(path) && !isFleeting(path),
  );
}

function targetOf(
  entry: CrypttabEntry,
  isBeforeNetwork: boolean,
  { isDracut }: Handover,
): Omit<Target, "isOptional"> {
  const wanted = wantedEntry(entry, "systemd", 0);
  const keyFile = keyFileOf(entry);
  if (keyFile) return { wanted: { ...wanted, keyFile } };
  const early = isDracut ? "x-initrd.attach" : "initramfs";
  const unserved = whyUnserved(
    isBeforeNetwork,
    `add the option ${early} in /etc/crypttab and rebuild the image`,
  );
  const byTpm: Doubt = { kind: "volume", cause: "it is opened by tpm2-device" };
  const opensItself = unserved && entry.options.has("tpm2-device") ? byTpm : undefined;
  return { wanted, obstacle: opensItself ?? tokenOf(entry) ?? unserved };
}

export async function lateTargets(handover: Handover, signal: AbortSignal): Promise<Target[]> {
  const awaited = await awaitedMappings(signal);
  const off = ["luks", "luks.crypttab"].find(
    (name: string): boolean => switchOf(handover.options, name) === false,
  );
  const targets: Target[] = [];
  for (const entry of listedVolumes()) {
    const { name, source, options } = entry;
    const isAwaited = awaited.has(name);
    const device = (await identityOf(source, signal)) ?? name;
    if (handover.early.includes(name) || handover.early.includes(device)) continue;
    if (hasRandomKey(entry) || (options.has("noauto") && !isAwaited)) continue;
    const isBeforeNetwork = !!awaited.get(name) || !(options.has("_netdev") || isNofail(entry));
    const target = targetOf(entry, isBeforeNetwork, handover);
    if (off)
      target.obstacle = {
        cause: `with ${off}=no, nothing opens it`,
        remedy: "take that kernel option out",
      };
    targets.push({ ...target, isOptional: !isAwaited && (isNofail(entry) || !!off) });
  }
  return targets;
}
