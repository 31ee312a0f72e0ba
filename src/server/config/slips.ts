/** What configparser takes without a word, but no author means. */
import { type Entry, type Ini, mistake, optionLabel, type Section } from "./ini";

export const COMMENT_HINT = "a comment must have a line of its own, or it is part of the value";
/** Their values are shell, in which `;` and `host=x` have a meaning. */
const SCRIPTS: string[] = ["checker", "event_command"];

export function hasComment(key: string, value: string): boolean {
  return (SCRIPTS.includes(key) ? /(^|\s)#/ : /(^|\s)[#;]/).test(value);
}

/** Throws on an indented line that was meant as an option or a section, and is lost in a value. */
function refuseSwallowed(key: string, { value, path, line }: Entry, known: string[]): void {
  for (const rest of value.split("\n").slice(1)) {
    const [, word = "", joint = ""] = /^(\w+)(\s*[=:]\s*)/.exec(rest) ?? [];
    const option = word.toLowerCase();
    const isAssignment =
      SCRIPTS.includes(key) && joint === "=" && !/^(enabled|approv)/.test(option);
    const isOption = known.includes(option) && !isAssignment;
    if (!isOption && !/^\[[^\s\]]+\]$/.test(rest)) continue;
    const lost = isOption ? `"${option}"` : "a [section]";
    const cause = `${lost} is indented below ${optionLabel(key)}, and so is part of that value`;
    throw mistake(path, line, `${cause}; take its indentation away`);
  }
}

/** `known` are the options that count. Others are ignored, unless a value refers to them. */
export function findSlips(files: Ini[], known: string[]): string[] {
  const layers = files.flatMap(({ defaults, sections }: Ini): Section["entries"][] => [
    defaults,
    ...sections.map(({ entries }: Section): Section["entries"] => entries),
  ]);
  for (const { path, line, rest } of files.flatMap(({ sections }: Ini): Section[] => sections))
    if (rest && /^\w+\s*[=:]/.test(rest))
      throw mistake(path, line, "an option must have a line of its own, below the [section]");
  const used = new Set(known);
  for (const layer of layers) {
    for (const { value } of layer.values()) {
      if (!value.includes("%")) continue;
      for (const [, name = ""] of value.matchAll(/%\(([^)]{1,256})\)s/g))
        used.add(name.toLowerCase());
    }
  }
  const warnings: string[] = [];
  for (const layer of layers) {
    for (const [key, entry] of layer) {
      // Base64 has no room for either slip, and says so itself.
      if (key === "secret") continue;
      if (entry.value.includes("\n")) refuseSwallowed(key, entry, known);
      const warn = (text: string): number =>
        warnings.push(`${entry.path}:${entry.line}: ${optionLabel(key)} ${text}`);
      if (!used.has(key)) warn("is unknown, and ignored");
      else if (hasComment(key, entry.value)) warn(`seems to end in a comment; ${COMMENT_HINT}`);
    }
  }
  return warnings;
}
