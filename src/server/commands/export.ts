/** `export`: one clients.conf with all clients as they are now, for going back to Debian's server. */
import { join } from "node:path";
import { print } from "../../base/log";
import { withDefaultsFolded } from "../config/clients";
import { CLIENTS_FILE, readDropIns, readIni } from "../config/files";
import { formatSection, type Section, withOption } from "../config/ini";
import type { Connection } from "./connection";
import { fetchList } from "./list";

export async function exportClients(server: Connection): Promise<void> {
  await server.ask({ command: "reload" });
  const main = withDefaultsFolded(readIni(join(server.directory, CLIENTS_FILE)));
  const sections = new Map(main.sections.map((one: Section): [string, Section] => [one.name, one]));
  for (const file of (readDropIns(server.directory) ?? []).map(withDefaultsFolded)) {
    for (const one of file.sections)
      sections.set(one.name, { ...one, entries: new Map([...file.defaults, ...one.entries]) });
  }
  const parts = [formatSection({ name: "DEFAULT", entries: main.defaults })];
  for (const { name, enabled } of await fetchList(server, [])) {
    const section = sections.get(name);
    if (!section) continue;
    // Debian's server needs this option, even where the key ID makes it useless.
    const whole = section.entries.has("fingerprint")
      ? section
      : withOption(section, "fingerprint", "");
    parts.push(formatSection(withOption(whole, "enabled", enabled ? "yes" : "no")));
  }
  print(parts.join("\n"));
}
