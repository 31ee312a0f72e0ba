/** The file format of Python's configparser, in which both Mandos files are written. */
import { Exit, Fatal } from "../../base/errors";

export interface Position {
  path: string;
  line: number;
}

/** A built-in default has no line. */
export interface Entry extends Position {
  value: string;
}

export interface Section extends Position {
  name: string;
  entries: Map<string, Entry>;
  /** What follows the bracket on its line, which configparser ignores. */
  rest?: string;
}

export interface Ini {
  path: string;
  /** Of the file. */
  length: number;
  defaults: Map<string, Entry>;
  sections: Section[];
}

export function mistake(path: string, line: number, cause: string): Fatal {
  return new Fatal(`${path}:${line}: ${cause}`, Exit.usage);
}

/** A line of base64 that lost its indentation reads as an option, and must stay out of the log. */
export function optionLabel(key: string): string {
  return /^[a-z_ -]{1,24}$/.test(key) ? `"${key}"` : "the option here";
}

/** No error quotes a line, since it may be part of a secret. */
export function parseIni(path: string, text: string): Ini {
  const defaults: Section = { name: "DEFAULT", path, line: 0, entries: new Map() };
  const sections = new Map<string, Section>();
  let section: Section | undefined;
  let open: { entry: Entry; lines: string[]; indent: number } | undefined;
  const closeValue = (): void => {
    if (open) open.entry.value = open.lines.join("\n").trimEnd();
    open = undefined;
  };
  for (let start = 0, line = 1; start < text.length; line++) {
    const end = text.indexOf("\n", start);
    const raw = text.slice(start, end < 0 ? text.length : end);
    start += raw.length + 1;
    const content = raw.trim();
    if (content.startsWith("#") || content.startsWith(";")) continue;
    if (content.includes("\0") || content.includes("\ufffd")) {
      throw mistake(path, line, "this line is not UTF-8 text; save the file as UTF-8");
    }
    const indent = raw.length - raw.trimStart().length;
    if (content === "" || (open && indent > open.indent)) {
      open?.lines.push(content);
      continue;
    }
    closeValue();
    const name = /^\[(.+)\]/s.exec(content)?.[1];
    if (name !== undefined) {
      const first = sections.get(name)?.line;
      if (first) throw mistake(path, line, `section [${name}] is already on line ${first}`);
      section = name === defaults.name ? defaults : { name, path, line, entries: new Map() };
      if (section !== defaults) sections.set(name, section);
      if (content.length > name.length + 2) section.rest = content.slice(name.length + 2).trim();
      continue;
    }
    if (!section) throw mistake(path, line, "a [section] must come first, such as [DEFAULT]");
    const split = content.search(/[=:]/);
    if (split < 1) {
      throw mistake(
        path,
        line,
        "this is not [SECTION], OPTION = VALUE or an indented continuation",
      );
    }
    const key = content.slice(0, split).trimEnd().toLowerCase();
    const first = section.entries.get(key)?.line;
    if (first) throw mistake(path, line, `${optionLabel(key)} is already set on line ${first}`);
    open = {
      entry: { value: "", path, line },
      lines: [content.slice(split + 1).trimStart()],
      indent,
    };
    section.entries.set(key, open.entry);
  }
  closeValue();
  return {
    path,
    length: text.length,
    defaults: defaults.entries,
    sections: [...sections.values()],
  };
}

/** Takes `[default]` in any letter case for [DEFAULT], unless it has one of `clientKeys`. */
export function foldDefaults(ini: Ini, clientKeys: string[] = []): Ini {
  const isDefaults = ({ name, entries }: Section): boolean =>
    /^\s*default\s*$/i.test(name) && !clientKeys.some((key: string): boolean => entries.has(key));
  const more = ini.sections
    .filter(isDefaults)
    .flatMap(({ entries }: Section): [string, Entry][] => [...entries]);
  return {
    ...ini,
    defaults: new Map([...ini.defaults, ...more]),
    sections: ini.sections.filter((section: Section): boolean => !isDefaults(section)),
  };
}

/** The text that `parseIni` reads back as this section, less any comments. */
export function formatSection({ name, entries }: Pick<Section, "name" | "entries">): string {
  const lines = [...entries].map(([key, { value }]: [string, Entry]): string =>
    `${key} = ${value.replaceAll("\n", "\n    ")}`.replace(/ +$/gm, ""),
  );
  return `${[`[${name}]`, ...lines].join("\n")}\n`;
}

export function withOption(section: Section, key: string, value: string): Section {
  const entry = { value, path: section.path, line: section.line };
  return { ...section, entries: new Map(section.entries).set(key, entry) };
}
