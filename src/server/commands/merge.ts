/** How `add` joins a section from `mandos-unlock setup` with the one that it replaces. */
import { basename, dirname } from "node:path";
import { Exit, Fatal } from "../../base/errors";
import { REPLACE_ONLY, withDefaultsFolded } from "../config/clients";
import { DROP_INS } from "../config/files";
import type { Ini, Section } from "../config/ini";
import type { Listed } from "../control/protocol";

/** A file in clients.d may have a [DEFAULT] of its own, which goes when the file is replaced. */
export function earlierSection(file: Ini, name: string): Section | undefined {
  const { path, defaults, sections } = withDefaultsFolded(file);
  const section = sections.find((one: Section): boolean => one.name === name);
  if (!section || basename(dirname(path)) !== DROP_INS) return section;
  return { ...section, entries: new Map([...defaults, ...section.entries]) };
}

/** With `replace_only`, an earlier section of the name keeps all options but those that it lists. */
export function merged(
  section: Section,
  earlier: Section | undefined,
  known: Listed | undefined,
): Section {
  const entries = new Map(section.entries);
  const listed =
    entries
      .get(REPLACE_ONLY)
      ?.value.toLowerCase()
      .split(/[\s,]+/) ?? [];
  entries.delete(REPLACE_ONLY);
  if (!earlier) return { ...section, entries };
  const keyId = (from: Section): string | undefined =>
    from.entries.get("key_id")?.value.replace(/\s/g, "").toLowerCase();
  const before = known?.keyId || keyId(earlier);
  if (before && before !== keyId(section) && !listed.includes("key_id"))
    throw new Fatal(
      `[${section.name}] is another machine's here, with key ID ${before.slice(0, 8)}...`,
      Exit.usage,
      "give this one another name with setup --name, or take that section over with setup --replace",
    );
  const kept = new Map(earlier.entries);
  for (const [key, entry] of entries)
    if (key === "key_id" || listed.includes(key)) kept.set(key, entry);
  if (kept.has("secret")) kept.delete("secfile");
  // The checker that comes with a host's key is of no use without it, nor the key without that.
  if (!earlier.entries.has("ssh_fingerprint") && !listed.includes("checker"))
    kept.delete("ssh_fingerprint");
  return { ...section, entries: kept };
}
