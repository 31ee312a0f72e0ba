/** The ZFS encryption roots that a boot asks for. */
import { readIfPresent } from "../../../base/files";
import { run } from "../../../base/programs";
import { type EncryptionRoot, encryptionRoots } from "../../../volumes/zfs";
import type { Doubt, Problem } from "../finding";
import type { Stage } from "../image/stage";
import { lastValue } from "../options";
import type { Wanted } from "../trial";
import { whyUnserved } from "./afterwards";
import { mountedAt } from "./blocks";

export interface Dataset {
  wanted: Wanted;
  isOptional: boolean;
  obstacle?: Problem | Doubt;
}

/** Undefined when the root is not on ZFS. */
export async function rootDataset(
  options: string[],
  signal: AbortSignal,
): Promise<string | undefined> {
  const running = mountedAt("/");
  const mounted = running?.type === "zfs" ? running.source : undefined;
  const root = lastValue(options, "root");
  if (root === undefined) return lastValue(options, "bootfs") ?? mounted;
  const named = /^(?:ZFS=|zfs:(?:ZFS=)?)(.*)$/.exec(root)?.[1];
  if (named !== "AUTO") return named ?? (root === mounted ? root : undefined);
  const { output } = await run(["zpool", "list", "-H", "-o", "bootfs"], { signal });
  return lastValue(options, "bootfs") ?? /^[^-\s].*/m.exec(output.toString())?.[0] ?? mounted;
}

function obstacleTo(
  { location, format }: EncryptionRoot,
  stage: Stage,
): Problem | Doubt | undefined {
  const remedy = "run zfs set keylocation=prompt on it";
  if (!stage.has("/sbin/zfs"))
    return { cause: "the image has no ZFS", remedy: "install zfs-initramfs or zfs-dracut" };
  if (location.startsWith("file://"))
    return { cause: `its key is at ${location}, which is not in the image`, remedy };
  if (location !== "prompt") return { kind: "volume", cause: `its key is at ${location}`, remedy };
  if (format === "raw" && !stage.isDracut && !hasKeyHook(stage))
    return {
      cause: "a raw key needs OpenZFS 2.2 or later",
      remedy: "use a passphrase or a hex key",
    };
  return undefined;
}

const hasKeyHook = (stage: Stage): boolean =>
  stage.text("/scripts/zfs").includes("initramfs-tools-load-key");

export const askedDataset = ({ name }: EncryptionRoot): Wanted => ({ asker: "zfs", name });

/** The boot stops for such a dataset only if zfs-mount-generator(8) knows of it. */
export function isAwaitedDataset({ name }: EncryptionRoot): boolean {
  const known = readIfPresent(`/etc/zfs/zfs-list.cache/${name.split("/")[0]}`) ?? "";
  return `\n${known}`.includes(`\n${name}\t`);
}

function lateDataset(root: EncryptionRoot): Dataset {
  const isAwaited = isAwaitedDataset(root);
  const obstacle = whyUnserved(isAwaited, "give it a key file on the root");
  return { wanted: askedDataset(root), isOptional: !isAwaited, obstacle };
}

/** The image mounts the root's dataset, and under initramfs-tools those below it and any named. */
export async function bootDatasets(
  stage: Stage,
  options: string[],
  signal: AbortSignal,
): Promise<Dataset[]> {
  const dataset = await rootDataset(options, signal);
  const [own] = dataset === undefined ? [] : await encryptionRoots(signal, dataset);
  const named =
    /^ZFS_INITRD_ADDITIONAL_DATASETS=(.*)/m.exec(stage.text("/etc/default/zfs"))?.[1] ?? "";
  return (await encryptionRoots(signal)).flatMap((root: EncryptionRoot): Dataset[] => {
    const { name, location } = root;
    const isFurther = name.startsWith(`${dataset}/`) || named.split(/[\s"']+/).includes(name);
    if (name !== own?.name && (stage.isDracut || !isFurther))
      return location === "prompt" ? [lateDataset(root)] : [];
    const file = /^file:\/\/(.*)/s.exec(location)?.[1];
    if (file && stage.has(file))
      return [{ wanted: { asker: "zfs", name, keyFile: file }, isOptional: false }];
    // Our hook serves a dataset whose key file is absent.
    const isHooked = file && !stage.isDracut && hasKeyHook(stage);
    return [
      {
        wanted: askedDataset(root),
        isOptional: false,
        obstacle: isHooked ? undefined : obstacleTo(root, stage),
      },
    ];
  });
}
