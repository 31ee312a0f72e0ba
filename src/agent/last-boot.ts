/** The record of how this boot was unlocked, which `check` takes as proof that the way works. */
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf } from "../base/errors";
import { readIfPresent } from "../base/files";
import { debug } from "../base/log";
import { inInitramfs } from "../linux/initramfs";
import { kernelWords } from "../settings/kernel";
import { hookFiles } from "../supervisor/network/hooks";
import type { SessionSettings } from "../supervisor/session";

/** Both kinds of image hand this directory on to the real system. */
const RECORD = "/run/initramfs/network-unlock.json";
const VERSION = 1;
const NETWORK_OPTION =
  /^(ip|BOOTIF|nameserver|vlan|bond|bridge|ifname|biosdevname|rd\.neednet|(net|ipv6)\.[\w.-]+)=/;
const NETWORK_USERS: string[] = ["/scripts/init-premount/dropbear", "/etc/initrd-release"];

export interface Unlock {
  volume: string;
  /** The server or plugin, for people. */
  from: string;
  /** Since our start. Null in the record of an image that did not note it. */
  seconds: number | null;
  /** False when the volume could not test the key. */
  isProven: boolean;
}

export interface LastBoot {
  version: number;
  way: string;
  /** Those that a server's secret opened. The address is as `trailOf` gives it. */
  volumes: { name: string; address: string }[];
  unlocks?: Unlock[];
}

/** Told of each volume that we have answered for, and again if it then asks once more. */
export interface Witness {
  answered(unlock: Unlock, addresses: string[]): void;
  askedAgain(volume: string): void;
}

export function describeUnlock({ volume, from, seconds, isProven }: Unlock): string {
  const what = isProven ? `unlocked ${volume} with the` : `answered for ${volume} with an untested`;
  return `${what} secret from ${from}${seconds === null ? "" : ` after ${seconds.toFixed(1)} s`}`;
}

/** All in an image and its kernel options that decides how a server is reached, as one text. */
export async function wayOf(settings: SessionSettings): Promise<string> {
  const { servers, connect, interfaces, timeout, configureIp, hookDirectory, luksrku, clevis } =
    settings;
  const hooks: string[] = [];
  for (const name of hookFiles(hookDirectory)) {
    // A hook may hold a key of its own.
    const { createHash } = await import("node:crypto");
    hooks.push(
      createHash("sha256")
        .update(readFileSync(`${hookDirectory}/${name}`))
        .digest("hex"),
    );
  }
  const options = kernelWords(readIfPresent("/proc/cmdline") ?? "").filter(
    (word: string): boolean => NETWORK_OPTION.test(word),
  );
  const isIpGiven = options.some((word: string): boolean => word.startsWith("ip="));
  const ip = isIpGiven ? "" : (process.env.IP ?? "");
  const others = NETWORK_USERS.filter(existsSync);
  return JSON.stringify({
    servers,
    connect,
    interfaces,
    timeout,
    configureIp,
    hooks,
    options,
    ip,
    others,
    luksrku: luksrku && { ...luksrku, path: undefined },
    clevis: clevis || undefined,
  });
}

export function readLastBoot(): LastBoot | undefined {
  try {
    const record: LastBoot = JSON.parse(readIfPresent(RECORD) ?? "");
    return record.version === VERSION && Array.isArray(record.volumes) ? record : undefined;
  } catch {
    return undefined;
  }
}

export function unlocksOfLastBoot(): Unlock[] {
  const { unlocks, volumes = [] } = readLastBoot() ?? {};
  return (
    unlocks ??
    volumes.map(
      ({ name, address }: LastBoot["volumes"][number]): Unlock => ({
        volume: name,
        from: address,
        seconds: null,
        isProven: true,
      }),
    )
  );
}

function update(name: string, way: string, unlock?: Unlock, addresses: string[] = []): void {
  const volumes = (readLastBoot()?.volumes ?? []).filter(
    (one: { name: string }): boolean => one.name !== name,
  );
  for (const address of addresses) volumes.push({ name, address });
  const unlocks = unlocksOfLastBoot().filter(({ volume }: Unlock): boolean => volume !== name);
  if (unlock) unlocks.push(unlock);
  try {
    mkdirSync(dirname(RECORD), { recursive: true });
    writeFileSync(RECORD, `${JSON.stringify({ version: VERSION, way, volumes, unlocks })}\n`, {
      mode: 0o600,
    });
  } catch (error) {
    debug(`cannot write ${RECORD}: ${causeOf(error)}`);
  }
}

/** For a volume that has asked again after our answer. */
export function forgetUnlock(name: string): void {
  const record = inInitramfs() && readLastBoot();
  if (record) update(name, record.way);
}

/** Undefined on the running system, and where the way cannot be read: no record is worth a boot. */
export async function witnessOfBoot(settings: SessionSettings): Promise<Witness | undefined> {
  const way = inInitramfs() && (await wayOf(settings).catch((): undefined => undefined));
  if (!way) return undefined;
  return {
    answered: (unlock: Unlock, addresses: string[]): void =>
      update(unlock.volume, way, unlock, addresses),
    askedAgain: forgetUnlock,
  };
}
