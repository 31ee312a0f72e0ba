/** What a person should hear about luksrku and Clevis, from the image builder, `check` and `status`. */
import { constants, existsSync, realpathSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { Fault } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { findProgram } from "../../base/programs";
import type { Database, ListedVolume } from "../../keys/luksrku";
import type { Entry, Settings } from "../../settings/table";
import { type CrypttabEntry, parseCrypttab } from "../../volumes/crypttab";
import { luksVolume, uuidOf } from "../../volumes/luks";

const THEIR_SCRIPTS: string[] = ["/usr/share", "/etc"].map(
  (base: string): string => `${base}/initramfs-tools/scripts/local-top/luksrku`,
);

export interface Unlisted {
  name: string;
  /** For /etc/crypttab. */
  line: string;
  /** Its name in the database, if crypttab gives that to another volume. */
  taken?: string;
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
  const entries = parseCrypttab(readIfPresent("/etc/crypttab") ?? "");
  for (const { name, source, options } of entries)
    listed.push(
      /^(?:UUID="?|\/dev\/disk\/by-uuid\/)([\da-f-]{36})/i.exec(source)?.[1]?.toLowerCase() ??
        (await uuidOf(luksVolume(name, source, options), signal)),
    );
  return volumes
    .filter(({ uuid }: ListedVolume): boolean => !listed.includes(uuid))
    .map((volume: ListedVolume): Unlisted => {
      const taken = entries.find((one: CrypttabEntry): boolean => one.name === volume.name)?.name;
      const name = taken === undefined ? volume.name : `luks-${volume.uuid}`;
      return { name, line: crypttabLine({ ...volume, name }), taken };
    });
}

export function faultOfUnlisted({ name, line, taken }: Unlisted): Fault {
  const add = `add this line to /etc/crypttab: ${line}`;
  if (taken === undefined)
    return new Fault(`only the luksrku database lists ${name}, so nothing will open it`, add);
  return new Fault(
    `${taken} has another UUID in /etc/crypttab than in the luksrku database`,
    `if it was made anew, add it again in \`luksrku edit\`; if these are two volumes, ${add}`,
  );
}

function isOpenToAll(path: string): boolean {
  if (!existsSync(path)) return false;
  let place = realpathSync(path);
  for (let bit = constants.S_IROTH; place !== "/"; place = dirname(place), bit = constants.S_IXOTH)
    if (!(statSync(place).mode & bit)) return false;
  return true;
}

/** What is often left over from the days of luksrku's own client. */
export function luksrkuWarnings(path: string): Fault[] {
  const faults = THEIR_SCRIPTS.filter(existsSync).map(
    (script: string): Fault =>
      new Fault(
        "luksrku's own boot script holds up the prompt, and with it our answer",
        `remove ${script}, and build the image again`,
      ),
  );
  const cause = `every user can read ${path}, and fetch the disk keys with it`;
  return isOpenToAll(path) ? [new Fault(cause, `run chmod 600 ${path}`), ...faults] : faults;
}

/** Settings that do less than they seem to. */
export function settingsWarnings(
  entries: Entry[],
  { luksrku, clevis, sealing }: Settings,
): Fault[] {
  const faults: Fault[] = luksrku ? luksrkuWarnings(luksrku.path) : [];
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
