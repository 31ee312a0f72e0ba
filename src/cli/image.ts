/**
 * `mandos-unlock --internal-image DIR`, for the initramfs-tools hook and the dracut module. It
 * writes our files below DIR, and prints what only the image builder can add, one tab-separated
 * line each: `libraries FILE`, `program FILE [TARGET]`, `module NAME [OPTION]`, which is loaded at
 * once, and `driver NAME`, which is left to udev.
 */
import { chmodSync, chownSync, existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { exposureWarning, noteImage } from "../admin/image/exposure";
import { manualVolumes } from "../admin/image/manual-volumes";
import { faultOfUnlisted, settingsWarnings, unlistedVolumes } from "../admin/image/other-protocols";
import { hostEntries, type ImageFile, planImage } from "../admin/image/plan";
import { sealedKeysFile, tpmDrivers } from "../admin/image/sealing";
import { areImagesHeld } from "../admin/setup/record";
import { Exit, explain, Fatal } from "../base/errors";
import { print, say } from "../base/log";
import { run } from "../base/programs";
import { expectsKeys, keyDirectory, readKeyFiles } from "../keys/files";
import { loadKeys } from "../keys/load";
import { readDatabase } from "../keys/luksrku";
import { PluginRunnerSettings } from "../settings/plugin-runner";
import { resolve } from "../settings/table";
import { type HookSettings, hookEnvironment } from "../supervisor/network/hooks";
import { hookSettings } from "../supervisor/session";

const HOOK_DEADLINE_MS = 30_000;

function install(root: string, { path, bytes, mode, owner = 0 }: ImageFile): void {
  const target = root + path;
  // The worker and the plugins are not root. It is the image itself that only root may read.
  mkdirSync(dirname(target), { recursive: true });
  for (let directory = dirname(path); directory !== "/"; directory = dirname(directory)) {
    chmodSync(root + directory, 0o755);
  }
  rmSync(target, { force: true });
  writeFileSync(target, bytes, { mode: 0o600 });
  if (process.geteuid?.() === 0) chownSync(target, owner, 0);
  chmodSync(target, mode);
}

async function askHook(
  path: string,
  mode: "files" | "modules",
  settings: HookSettings,
): Promise<string[][]> {
  const signal = AbortSignal.timeout(HOOK_DEADLINE_MS);
  const { status, output, errors } = await run([path, mode], {
    env: hookEnvironment(settings, mode),
    signal,
  });
  if (status !== 0)
    say(`warning: network hook ${path} ${mode} failed with status ${status} ${errors}`);
  return (output.toString().match(/\S.*/g) ?? []).map((line: string): string[] =>
    existsSync(line) ? [line] : line.trim().split(/\s+/),
  );
}

export async function main([root]: string[]): Promise<number> {
  if (!root || !existsSync(root))
    throw new Fatal("--internal-image needs the image's directory", Exit.usage);
  const runner = PluginRunnerSettings.read();
  const entries = hostEntries(runner);
  const settings = resolve(entries);
  const directory = keyDirectory(settings.keys);
  const keys = expectsKeys(settings.keys) ? readKeyFiles(settings.keys) : undefined;
  const keyId = keys && (await loadKeys(keys)).keyId;
  const database = settings.luksrku && readDatabase(settings.luksrku.path);
  const unlisted = database ? await unlistedVolumes(database, new AbortController().signal) : [];
  for (const fault of [...settingsWarnings(entries, settings), ...unlisted.map(faultOfUnlisted)])
    say(`warning: ${explain(fault)}`);
  const canUnlock = keys || database || settings.clevis;
  if (!canUnlock)
    say(
      `warning: there are no keys in ${directory}, so this image will ask for the passphrase; run \`mandos-unlock setup\``,
    );
  if (runner.disabled.has("mandos-client")) {
    say(
      "warning: --disable=mandos-client in plugin-runner.conf has no effect; boot with mandos=off",
    );
  }
  for (const line of canUnlock ? manualVolumes(root) : []) say(`warning: ${line}`);
  const files = planImage(entries, runner, keys);
  if (keys && settings.sealing) {
    files.push(await sealedKeysFile(keys, settings.sealing.pcrs));
    for (const name of tpmDrivers()) print(`driver\t${name}\n`);
  }
  if (keyId) noteImage(keyId, settings.sealing?.pcrs);
  const exposure = keyId && settings.sealing && exposureWarning(keyId, settings.sealing.pcrs);
  if (exposure) say(`warning: ${explain(exposure)}`);
  if (areImagesHeld())
    say(
      "warning: the servers may not know the new keys yet, and this image then asks for the passphrase; finish `mandos-unlock setup`",
    );
  for (const file of files) {
    install(root, file);
    if (file.source && file.mode & 0o100) print(`libraries\t${file.source}\n`);
  }
  const hooks = hookSettings(settings);
  if (hooks.interfaces.length === 0 && process.env.DEVICE) hooks.interfaces = [process.env.DEVICE];
  for (const { kind, source, mode } of files) {
    if (kind !== "network hooks" || !source || !(mode & 0o100)) continue;
    const where = { ...hooks, directory: dirname(source) };
    for (const [file = "", target] of await askHook(source, "files", where)) {
      if (existsSync(file)) print(`program\t${file}\t${target ?? file}\n`);
      else say(`warning: network hook ${source} needs ${file}, which does not exist`);
    }
    for (const [name, ...options] of await askHook(source, "modules", where))
      print(`module\t${name}\t${options.join(" ")}\n`);
  }
  return Exit.ok;
}
