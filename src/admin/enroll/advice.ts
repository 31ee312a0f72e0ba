/** Tells a person how to take a section to a server by hand. */
import { say, sayCommand } from "../../base/log";
import { sectionName } from "./section";

const CLIENTS = "/etc/mandos/clients.conf";

/** The commands take the section from section.conf. */
export function adviseCarrying(name: string): void {
  say("on a server that runs mandos-unlock-server, as root:");
  sayCommand("mandos-unlock-server add <section.conf");
  const section = sectionName(name);
  say(
    `on one that runs Debian's mandos, as root; the first line deletes any earlier [${section}] with its settings, since a second one would stop that server:`,
  );
  // The hold space has the heading of the section that each line belongs to.
  const heading = `\\[${section.replaceAll(".", "\\.")}\\]`;
  sayCommand(`sed -i '/^\\[/h;G;/\\n${heading}/d;s/\\n.*//' ${CLIENTS}`);
  sayCommand(`{ echo; cat section.conf; } >>${CLIENTS}`);
  sayCommand("systemctl restart mandos");
}
