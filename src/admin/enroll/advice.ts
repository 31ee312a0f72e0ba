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
    `on one that runs Debian's mandos, as root; a second [${section}] would stop that server, so this replaces any earlier one, and keeps its enabled, approval and time settings:`,
  );
  // The hold space has the heading of the section that each line belongs to.
  const ours = `/^\\[/h;G;/\\n\\[${section.replaceAll(".", "\\.")}\\]/`;
  const settings = "enabled|approv|timeout|interval|extended";
  sayCommand(`sed -En '${ours}{/^(${settings})/IP}' ${CLIENTS} >kept.conf`);
  sayCommand(`sed -i '${ours}d;s/\\n.*//' ${CLIENTS}`);
  sayCommand(`{ echo; cat section.conf kept.conf; } >>${CLIENTS}`);
  sayCommand("systemctl restart mandos");
}
