/** What belongs in an initramfs. The hooks install this plan, and `check` compares images with it. */

import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname } from "node:path";
import {
  PLUGIN_DIRECTORY,
  PLUGIN_HELPER_DIRECTORY,
  PLUGIN_LIST,
  type Plugin,
} from "../../agent/plugins";
import { Fault } from "../../base/errors";
import { listIfPresent } from "../../base/files";
import {
  IMAGE_KEY_DIRECTORY,
  KEY_DIRECTORIES,
  KEY_FILE_NAMES,
  KEY_ROLES,
  type KeyFiles,
  keyDirectory,
  PRIVATE_ROLES,
} from "../../keys/files";
import { canonicalAddress, type ServerName } from "../../linux/address";
import { formatSettings, readSettings, SETTINGS_FILE } from "../../settings/file";
import type { PluginRunnerSettings } from "../../settings/plugin-runner";
import {
  type Entry,
  IMAGE_HOOK_DIRECTORY,
  KEY_SETTINGS,
  overlay,
  resolve,
} from "../../settings/table";
import { hookFiles } from "../../supervisor/network/hooks";
import { namedServers } from "../../supervisor/session";

export const IMAGE_BINARY = "/usr/sbin/mandos-unlock";
export const IMAGE_DATABASE = "/etc/mandos-unlock/luksrku-client.bin";
const BOOT_SETTINGS = "/etc/mandos-unlock/boot.sh";
const AWAITED_DEVICES = "/etc/mandos-unlock/wait-for";
const HOOK_DIRECTORIES: string[] = [
  "/etc/mandos/network-hooks.d",
  "/etc/mandos-unlock/network-hooks.d",
];
export const STOCK_HOOKS = { bond: "10-bond", vlan: "20-vlan", bridge: "30-bridge" } as const;

export interface ImageFile {
  /** Inside the image. */
  path: string;
  kind: "keys" | "settings" | "network hooks" | "plugins";
  bytes: Buffer;
  mode: number;
  owner?: number;
  /** For a copy, where it comes from. */
  source?: string;
}

/** plugin-runner.conf, then the settings file, with the image's key paths taken back to this host. */
export function hostEntries(runner: PluginRunnerSettings, settingsFile?: string): Entry[] {
  const entries = overlay(runner.clientEntries(), readSettings(settingsFile));
  const directory = keyDirectory(resolve(entries).keys);
  return entries.map(({ name, value }: Entry): Entry => {
    const isInImage = KEY_SETTINGS.includes(name) && value.startsWith(`${IMAGE_KEY_DIRECTORY}/`);
    return { name, value: isInImage ? directory + value.slice(IMAGE_KEY_DIRECTORY.length) : value };
  });
}

function copyOf(source: string, path: string, kind: ImageFile["kind"]): ImageFile[] {
  const stats = statSync(source, { throwIfNoEntry: false });
  if (!stats?.isFile()) return [];
  return [
    {
      path,
      kind,
      source,
      bytes: readFileSync(source),
      mode: stats.mode & 0o7777,
      owner: stats.uid,
    },
  ];
}

function lines(path: string, kind: ImageFile["kind"], items: string[]): ImageFile {
  return {
    path,
    kind,
    bytes: Buffer.from(items.map((item: string): string => `${item}\n`).join("")),
    mode: 0o644,
  };
}

const isLeftover = (name: string): boolean => /^[.#]|~$|\.dpkg-\w+$/.test(name);

function networkHooks(entries: Entry[]): ImageFile[] {
  const { hookDirectory, stackedLinks } = resolve(entries);
  const files: ImageFile[] = [];
  const stock = `${dirname(process.execPath)}/../share/mandos-unlock/network-hooks`;
  const addStock = (name: string): void => {
    if (!existsSync(`${stock}/${name}`))
      throw new Fault(`${stock}/${name} is missing`, "reinstall mandos-unlock");
    files.push(...copyOf(`${stock}/${name}`, `${IMAGE_HOOK_DIRECTORY}/${name}`, "network hooks"));
  };
  for (const kind of ["bond", "vlan", "bridge"] as const) {
    if (stackedLinks[kind].length === 0) continue;
    addStock(STOCK_HOOKS[kind]);
    files.push(lines(`${IMAGE_HOOK_DIRECTORY}/${kind}.links`, "settings", stackedLinks[kind]));
  }
  if (files.length > 0) addStock("links.sh");
  for (const directory of hookDirectory === IMAGE_HOOK_DIRECTORY
    ? HOOK_DIRECTORIES
    : [hookDirectory]) {
    for (const name of hookFiles(directory)) {
      if (!isLeftover(name))
        files.push(
          ...copyOf(`${directory}/${name}`, `${IMAGE_HOOK_DIRECTORY}/${name}`, "network hooks"),
        );
    }
  }
  return files;
}

function directoryCopy(from: string, to: string): ImageFile[] {
  return listIfPresent(from)
    .filter((name: string): boolean => !isLeftover(name))
    .flatMap((name: string): ImageFile[] => copyOf(`${from}/${name}`, `${to}/${name}`, "plugins"));
}

const baseName = ({ path }: ImageFile): string => path.slice(path.lastIndexOf("/") + 1);

function plugins(runner: PluginRunnerSettings): ImageFile[] {
  const programs = directoryCopy("/etc/mandos/plugins.d", PLUGIN_DIRECTORY).filter(
    (file: ImageFile): boolean => !!(file.mode & 0o100) && !runner.disabled.has(baseName(file)),
  );
  if (programs.length === 0) return [];
  const list = programs.map(baseName).map(
    (name: string): Plugin => ({
      name,
      args: runner.argumentsFor(name).map(({ text }: { text: string }): string => text),
      env: runner.environmentFor(name),
      user: runner.user,
    }),
  );
  // Debian's client lets plugins read the other files of its key directory.
  const keyNames: string[] = Object.values(KEY_FILE_NAMES);
  const data = KEY_DIRECTORIES.slice(-2)
    .flatMap((directory: string): ImageFile[] => directoryCopy(directory, IMAGE_KEY_DIRECTORY))
    .filter(
      (file: ImageFile): boolean =>
        !keyNames.some((name: string): boolean => baseName(file).startsWith(name)),
    );
  const helpers = directoryCopy("/etc/mandos/plugin-helpers", PLUGIN_HELPER_DIRECTORY);
  return [
    lines(PLUGIN_LIST, "plugins", [JSON.stringify(list)]),
    // Only the plugins' user must reach them, but a setuid one has to keep its owner.
    ...[...programs, ...helpers, ...data].map(
      (file: ImageFile): ImageFile =>
        file.mode & 0o4000
          ? { ...file, mode: file.mode | 0o055 }
          : { ...file, owner: runner.user.uid },
    ),
  ];
}

export function planImage(
  entries: Entry[],
  runner: PluginRunnerSettings,
  keys: KeyFiles | undefined,
): ImageFile[] {
  const resolved = resolve(entries);
  const { wait, waitFor, agent, sealing, luksrku, clevis } = resolved;
  const forShell = [
    lines(BOOT_SETTINGS, "settings", [
      `MANDOS_WAIT=${wait}`,
      `MANDOS_AGENT=${agent ? "yes" : "no"}`,
      ...(keys && sealing?.pcrs.length ? ["MANDOS_SHUTS_TPM=yes"] : []),
    ]),
    lines(AWAITED_DEVICES, "settings", waitFor),
  ];
  if (!keys && !luksrku && !clevis) return forShell;
  // In the image, keys and hooks are in their default places.
  const hostOnly = ["keydir", ...KEY_SETTINGS, "network-hook-dir", "accept", "luksrku"];
  const settings = formatSettings([
    ...entries.filter(({ name }: Entry): boolean => !hostOnly.includes(name)),
    ...(luksrku ? [{ name: "luksrku", value: IMAGE_DATABASE }] : []),
  ]);
  const hasHostName =
    clevis ||
    namedServers(resolved).some(({ host }: ServerName): boolean => !canonicalAddress(host));
  const files: ImageFile[] = [
    ...forShell,
    { path: SETTINGS_FILE, kind: "settings", bytes: Buffer.from(settings), mode: 0o644 },
    ...(hasHostName ? copyOf("/etc/hosts", "/etc/hosts", "settings") : []),
    ...networkHooks(entries),
    ...plugins(runner),
  ];
  for (const { path, kind, bytes } of luksrku ? copyOf(luksrku.path, IMAGE_DATABASE, "keys") : [])
    files.push({ path, kind, bytes, mode: 0o600 });
  for (const role of KEY_ROLES) {
    // Their sealed form differs at each build, and so is no part of the plan.
    if (!keys || (sealing && PRIVATE_ROLES.includes(role))) continue;
    files.push({
      path: `${IMAGE_KEY_DIRECTORY}/${KEY_FILE_NAMES[role]}`,
      kind: "keys",
      bytes: keys[role].bytes,
      mode: 0o600,
    });
  }
  // Of two files with one name, the later wins.
  return [
    ...new Map(files.map((file: ImageFile): [string, ImageFile] => [file.path, file])).values(),
  ];
}
