/** The client's flags, and the settings that they lead to. */
import { type Command, Option } from "commander";
import { Exit, Fatal } from "../base/errors";
import { say, setDebug } from "../base/log";
import { inInitramfs } from "../linux/initramfs";
import { readSettings, SETTINGS_FILE } from "../settings/file";
import { readKernelOptions, withKernelOptions } from "../settings/kernel";
import {
  DEFINITIONS,
  type Definition,
  definitionOf,
  type Entry,
  entry,
  overlay,
  resolve,
} from "../settings/table";
import type { SessionSettings } from "../supervisor/session";

/** Debian's client has them, so they are accepted. */
const WITHOUT_EFFECT: string[] = ["dh-bits", "dh-params"];

export function flagsOf({ name, short, placeholder }: Definition): string {
  return `${short ? `-${short}, ` : ""}--${name}${placeholder ? ` <${placeholder}>` : ""}`;
}

export interface Given {
  flags: Entry[];
  settingsFile: string | undefined;
}

/** Adds the client's flags, or those of them in `only`. The result fills in as `parse` runs. */
export function addClientFlags(command: Command, only?: string[]): Given {
  const given: Given = { flags: [], settingsFile: undefined };
  for (const definition of DEFINITIONS) {
    if (!definition.help || (only && !only.includes(definition.name))) continue;
    const isIdle = WITHOUT_EFFECT.includes(definition.name);
    command.addOption(new Option(flagsOf(definition), definition.help).hideHelp(isIdle));
    command.on(`option:${definition.name}`, (value: string | undefined): void => {
      given.flags.push(entry(definition, value ?? "yes", `--${definition.name}`));
    });
  }
  command.option(
    "--config <FILE>",
    `settings file (default: ${SETTINGS_FILE})`,
    (path: string): void => {
      given.settingsFile = path;
    },
  );
  return given;
}

/** Leaves the client's other flags out of --help. */
export function showOnly(command: Command, names: string[]): void {
  for (const option of command.options)
    if (definitionOf(option.name()) && !names.includes(option.name())) option.hideHelp();
}

export interface Loaded extends SessionSettings {
  /** The kernel option `mandos=off` was given. */
  isOff: boolean;
}

/** The settings file, then in an initramfs the kernel options, then the flags. */
export function loadSettings({ flags, settingsFile }: Given): Loaded {
  const kernel = inInitramfs() ? readKernelOptions() : undefined;
  for (const problem of kernel?.problems ?? []) say(problem);
  const file = readSettings(settingsFile);
  const settings = resolve(
    overlay(kernel ? withKernelOptions(file, kernel, process.env.DEVICE) : file, flags),
  );
  if (!settings.luksrku && flags.some(({ name }: Entry): boolean => name === "luksrku-server"))
    throw new Fatal("--luksrku-server needs a database", Exit.usage, "name it with --luksrku");
  setDebug(settings.debug);
  return { ...settings, configureIp: kernel?.configureIp, isOff: kernel?.off ?? false };
}
