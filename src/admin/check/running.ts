/** What is asked and tested on the running system itself, outside any image. */
import { existsSync } from "node:fs";
import type { Settings } from "../../settings/table";
import { isEmpty, type Means } from "../../supervisor/means";
import type { Reach } from "../../supervisor/session";
import { survey } from "../../supervisor/survey";
import { type Bound, requestsFor } from "../../volumes/clevis/bindings";
import { asksForPassphrase, type CrypttabEntry } from "../../volumes/crypttab";
import { type EncryptionRoot, encryptionRoots } from "../../volumes/zfs";
import { wholeAnswers } from "./answers";
import { about, type Finding } from "./finding";
import { openAll, type Target } from "./opening";
import type { Answers, Supply } from "./servers";
import { askedDataset } from "./storage/datasets";
import { listedVolumes } from "./storage/targets";
import { type Tried, tryVolume, type Wanted, wantedEntry } from "./trial";

export async function askFromHere(
  settings: Settings,
  means: Means,
  bound: Bound[],
  reach: Reach,
  limitMs: number,
  signal: AbortSignal,
): Promise<Answers> {
  if (isEmpty(means))
    return {
      findings: [about("server")("skipped", "there are no keys to ask with")],
      supplies: [],
    };
  const seen = await survey(
    settings,
    { ...means, requests: requestsFor(bound) },
    limitMs,
    signal,
    reach,
  );
  return wholeAnswers(seen, { mandos: !!means.keys, luksrku: !!means.luksrku, bound });
}

export function openFromHere(
  targets: Target[],
  supplies: Supply[],
  { accepted }: Settings,
  signal: AbortSignal,
): Promise<Finding[]> {
  return openAll(
    targets,
    supplies,
    accepted,
    async (volumes: Wanted[], secrets: Buffer[]): Promise<Tried[]> => {
      const tried: Tried[] = [];
      for (const wanted of volumes) tried.push(await tryVolume(wanted, secrets, signal));
      return tried;
    },
  );
}

/** Each of `devices` is a LUKS device or image, or a ZFS encryption root. */
export async function namedTargets(
  devices: string[],
  bundleName: string | undefined,
  signal: AbortSignal,
): Promise<Target[]> {
  const roots = await encryptionRoots(signal);
  return devices.map((name: string): Target => {
    const isDataset =
      !existsSync(name) && roots.some((root: EncryptionRoot): boolean => root.name === name);
    return {
      wanted: isDataset ? { asker: "zfs", name } : { asker: "none", name, bundleName },
      isOptional: false,
    };
  });
}

/** For want of an image to rehearse: every volume that asks for a passphrase. */
export async function askingTargets(signal: AbortSignal): Promise<Target[]> {
  const volumes = listedVolumes()
    .filter(
      (entry: CrypttabEntry): boolean => asksForPassphrase(entry) && !entry.options.has("noauto"),
    )
    .map((entry: CrypttabEntry): Wanted => wantedEntry(entry, "askpass", 0));
  const datasets = (await encryptionRoots(signal))
    .filter(({ location }: EncryptionRoot): boolean => location === "prompt")
    .map(askedDataset);
  return [...volumes, ...datasets].map((wanted: Wanted): Target => ({ wanted, isOptional: false }));
}
