/** plugin-runner.conf(5mandos), for machines that have switched from Debian's client. */
import { Exit, Fatal } from "../base/errors";
import { NOBODY } from "../linux/ids";
import { readConfiguration } from "./file";
import { DEFINITIONS, type Definition, type Entry, entry } from "./table";

/** Purging the old package deletes the first, so our package keeps a copy as the second. */
const PLACES: string[] = [
  "/etc/mandos/plugin-runner.conf",
  "/etc/mandos-unlock/plugin-runner.conf",
];
const CLIENT = "mandos-client";
const EVERY_PLUGIN = "";

interface Word {
  text: string;
  place: string;
}

interface Syntax {
  name: string;
  short?: string;
  placeholder?: string;
}

interface Given<T> {
  option: T;
  value: string;
  place: string;
}

const OPTIONS: Syntax[] = [
  { name: "global-options", short: "g", placeholder: "OPTIONS" },
  { name: "options-for", short: "o", placeholder: "PLUGIN:OPTIONS" },
  { name: "global-env", short: "G", placeholder: "NAME=VALUE" },
  { name: "env-for", short: "E", placeholder: "PLUGIN:NAME=VALUE" },
  { name: "disable", short: "d", placeholder: "PLUGIN" },
  { name: "enable", short: "e", placeholder: "PLUGIN" },
  { name: "userid", placeholder: "ID" },
  { name: "groupid", placeholder: "ID" },
  { name: "plugin-dir", placeholder: "DIR" },
  { name: "plugin-helper-dir", placeholder: "DIR" },
  { name: "config-file", placeholder: "FILE" },
  { name: "debug" },
];

const mistake = (place: string, cause: string): Fatal =>
  new Fatal(`${place}: ${cause}`, Exit.usage);

/** GNU syntax, abbreviations included, since that is what the old programs accepted. */
function readOptions<T extends Syntax>(words: Word[], options: T[]): Given<T>[] {
  const given: Given<T>[] = [];
  const rest = [...words];
  for (let word = rest.shift(); word; word = rest.shift()) {
    const [, long, longValue, short, shortValue] =
      /^(?:--([^=]+)(?:=(.*))?|-(.)(.+)?)$/.exec(word.text) ?? [];
    const exact = options.find((one: T): boolean =>
      long ? one.name === long : !!short && one.short === short,
    );
    const close = options.filter(({ name }: T): boolean => !!long && name.startsWith(long));
    const option = exact ?? (close.length === 1 ? close[0] : undefined);
    if (!option) throw mistake(word.place, `"${word.text.slice(0, 40)}" is not an option`);
    const value = option.placeholder ? (longValue ?? shortValue ?? rest.shift()?.text) : "yes";
    if (value === undefined)
      throw mistake(word.place, `--${option.name} needs ${option.placeholder}`);
    given.push({ option, value: value.replace(/^(["'])(.*)\1$/, "$2"), place: word.place });
  }
  return given;
}

export class PluginRunnerSettings {
  readonly user: { uid: number; gid: number } = { uid: NOBODY, gid: NOBODY };
  readonly disabled: Set<string> = new Set();
  readonly #args: (Word & { plugin: string })[] = [];
  readonly #env: { plugin: string; name: string; value: string }[] = [];

  constructor(text: string, path: string) {
    const words = text
      .split("\n")
      .flatMap((line: string, index: number): Word[] =>
        (line.replace(/#.*/, "").match(/\S+/g) ?? []).map(
          (word: string): Word => ({ text: word, place: `${path}:${index + 1}` }),
        ),
      );
    for (const given of readOptions(words, OPTIONS)) this.#apply(given);
  }

  static read(): PluginRunnerSettings {
    for (const path of PLACES) {
      const text = readConfiguration(path, true);
      if (text !== undefined) return new PluginRunnerSettings(text, path);
    }
    return new PluginRunnerSettings("", "");
  }

  #apply({ option: { name, placeholder }, value, place }: Given<Syntax>): void {
    const isForOne = name.endsWith("-for");
    const colon = isForOne ? value.indexOf(":") : -1;
    const [plugin, rest] = isForOne
      ? [value.slice(0, colon), value.slice(colon + 1)]
      : [EVERY_PLUGIN, value];
    const equals = rest.indexOf("=");
    const isBad =
      (isForOne && colon < 1) ||
      (name.includes("env") && equals < 1) ||
      (name.endsWith("id") && !/^\d{1,9}$/.test(value));
    if (isBad) throw mistake(place, `--${name} needs ${placeholder}`);
    if (name.includes("options")) {
      for (const text of rest.split(",")) if (text !== "") this.#args.push({ plugin, text, place });
    }
    if (name.includes("env"))
      this.#env.push({ plugin, name: rest.slice(0, equals), value: rest.slice(equals + 1) });
    if (name === "disable") this.disabled.add(value);
    if (name === "enable") this.disabled.delete(value);
    if (name === "userid") this.user.uid = Number(value);
    if (name === "groupid") this.user.gid = Number(value);
  }

  argumentsFor(plugin: string): Word[] {
    return forPlugin(this.#args, plugin);
  }

  environmentFor(plugin: string): Record<string, string> {
    const variables: Record<string, string> = {};
    for (const { name, value } of forPlugin(this.#env, plugin)) variables[name] = value;
    return variables;
  }

  /** What the file says to mandos-client, as our settings. */
  clientEntries(): Entry[] {
    const flags = DEFINITIONS.filter(({ help }: Definition): boolean => !!help);
    return readOptions(this.argumentsFor(CLIENT), flags).map(
      ({ option, value, place }: Given<Definition>): Entry =>
        entry(option, value, `${place}: --${option.name}`),
    );
  }
}

function forPlugin<T extends { plugin: string }>(items: T[], name: string): T[] {
  return [EVERY_PLUGIN, name].flatMap((wanted: string): T[] =>
    items.filter(({ plugin }: T): boolean => plugin === wanted),
  );
}
