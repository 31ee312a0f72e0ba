/** The kernel options `mandos=`, `luksrku=` and `ip=`, and DEVICE from initramfs.conf. */
import { causeOf } from "../base/errors";
import { readIfPresent } from "../base/files";
import { definitionOf, type Entry, entry, overlay } from "./table";
import { parseCount, parseSeconds } from "./values";

export interface KernelOptions {
  off: boolean;
  /** `mandos=connect` was given, with or without a server. */
  configureIp: boolean;
  /** The device field of `ip=`, which may be empty. */
  ipDevice: string | undefined;
  entries: Entry[];
  /** They count only where luksrku is set up. */
  luksrku: Entry[];
  /** A bad option is reported and passed over: at boot, nobody can mend it. */
  problems: string[];
}

/** Split as the boot scripts split them: at every space, whatever the quotes say. */
export function kernelWords(commandLine: string): string[] {
  return commandLine.replaceAll('"', "").trim().split(/\s+/);
}

/** One part of `luksrku=`, as that program's own boot script takes it. */
function luksrkuEntries(part: string): Entry[] {
  const [, name = "", value = ""] = /^([^=]*)=?(.*)$/.exec(part) ?? [];
  const origin = `luksrku=${name}`;
  const server = definitionOf("luksrku-server");
  if (part === "") return [];
  if (part === "off") return [{ name: "luksrku-off", value: "yes" }];
  if (name === "host" && server) return [entry(server, value, origin)];
  if (name === "timeout")
    return [entry({ name: "luksrku-timeout", parse: parseSeconds }, value, origin)];
  if (name !== "verbose") throw new Error(`luksrku=${part}: there is no such option`);
  const level = entry({ name, parse: parseCount }, value || "1", origin);
  return Number(level.value) > 0 ? [{ name: "debug", value: "yes" }] : [];
}

export function parseKernelOptions(commandLine: string): KernelOptions {
  const options: KernelOptions = {
    off: false,
    configureIp: false,
    ipDevice: undefined,
    entries: [],
    luksrku: [],
    problems: [],
  };
  for (const word of kernelWords(commandLine)) {
    if (word.startsWith("ip=")) options.ipDevice = word.replace(/\[[^\]]*\]/g, "").split(":")[5];
    for (const part of /^luksrku=(.*)/.exec(word)?.[1]?.split(",") ?? []) {
      try {
        options.luksrku.push(...luksrkuEntries(part));
      } catch (error) {
        options.problems.push(`ignoring kernel option ${causeOf(error)}`);
      }
    }
    if (!word.startsWith("mandos=")) continue;
    for (const part of word.slice("mandos=".length).split(",")) {
      const [, name = "", value] = /^([^:]*)(?::(.*))?$/.exec(part) ?? [];
      if (name === "connect") options.configureIp = true;
      if (part === "off") options.off = true;
      if (/^(off|connect:?|)$/.test(part)) continue;
      try {
        const definition = ["connect", "wait", "debug"].includes(name)
          ? definitionOf(name)
          : undefined;
        if (!definition) throw new Error(`mandos=${part}: there is no such option`);
        options.entries.push(
          entry(definition, value ?? (name === "debug" ? "yes" : ""), `mandos=${name}`),
        );
      } catch (error) {
        options.problems.push(`ignoring kernel option ${causeOf(error)}`);
      }
    }
  }
  return options;
}

export function readKernelOptions(): KernelOptions {
  return parseKernelOptions(readIfPresent("/proc/cmdline") ?? "");
}

/** As with Debian's client, the device of `ip=`, or else DEVICE, joins the other interfaces. */
export function withKernelOptions(
  entries: Entry[],
  kernel: KernelOptions,
  device: string = "",
): Entry[] {
  const asEntry = (value: string): Entry[] =>
    /^[^\s/:]{1,15}(,[^\s/:]{1,15})*$/.test(value) ? [{ name: "interface", value }] : [];
  const hasLuksrku = entries.some(({ name }: Entry): boolean => name === "luksrku");
  const merged = overlay(entries, hasLuksrku ? kernel.luksrku : [], kernel.entries);
  return kernel.ipDevice === undefined
    ? [...asEntry(device), ...merged]
    : [...merged, ...asEntry(kernel.ipDevice)];
}
