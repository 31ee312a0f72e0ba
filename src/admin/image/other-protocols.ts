/** What a person should hear about luksrku and Clevis, from the image builder, `check` and `status`. */
import { Fault } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { findProgram } from "../../base/programs";
import type { Database, ListedVolume } from "../../keys/luksrku";
import type { Entry, Settings } from "../../settings/table";
import { parseCrypttab } from "../../volumes/crypttab";
import { luksVolume, uuidOf } from "../../volumes/luks";

export interface Unlisted {
  name: string;
  /** For /etc/crypttab. */
  line: string;
}

function crypttabLine({ name, uuid, allowsDiscards }: ListedVolume): string {
  const octal = (byte: number): string => `\\0${byte.toString(8).padStart(3, "0")}`;
  const field = name.replace(/[\s\\#\p{Cc}]/gu, (one: string): string =>
    [...Buffer.from(one)].map(octal).join(""),
  );
  const early =
    findProgram("dracut") && !findProgram("update-initramfs") ? "x-initrd.attach" : "initramfs";
  return `${field} UUID=${uuid} none luks,${early}${allowsDiscards ? ",discard" : ""}`;
}

/** luksrku's client opens its database's volumes itself. We answer only those that crypttab has. */
export async function unlistedVolumes(
  { volumes }: Database,
  signal: AbortSignal,
): Promise<Unlisted[]> {
  const listed: (string | undefined)[] = [];
  for (const { name, source, options } of parseCrypttab(readIfPresent("/etc/crypttab") ?? ""))
    listed.push(
      /^(?:UUID="?|\/dev\/disk\/by-uuid\/)([\da-f-]{36})/i.exec(source)?.[1]?.toLowerCase() ??
        (await uuidOf(luksVolume(name, source, options), signal)),
    );
  return volumes
    .filter(({ uuid }: ListedVolume): boolean => !listed.includes(uuid))
    .map((volume: ListedVolume): Unlisted => ({ name: volume.name, line: crypttabLine(volume) }));
}

export function faultOfUnlisted({ name, line }: Unlisted): Fault {
  return new Fault(
    `only the luksrku database lists ${name}, so nothing will open it`,
    `add this line to /etc/crypttab: ${line}`,
  );
}

/** Settings that do less than they seem to. */
export function settingsWarnings(
  entries: Entry[],
  { luksrku, clevis, sealing }: Settings,
): Fault[] {
  const faults: Fault[] = [];
  if (!luksrku && entries.some(({ name }: Entry): boolean => name === "luksrku-server"))
    faults.push(new Fault("luksrku-server has no effect without a database", "set luksrku = FILE"));
  if (sealing && (luksrku || clevis))
    faults.push(
      new Fault(
        `the TPM seals only the Mandos keys, and ${luksrku ? "luksrku" : "Clevis"} unlocks without them`,
        "to depend on the TPM, remove that key slot and the setting",
      ),
    );
  return faults;
}
