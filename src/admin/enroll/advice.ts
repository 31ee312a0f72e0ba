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
  const ours = `/^\\s*\\[\\S.*\\]/h;G;/\\n\\s*\\[${section.replaceAll(".", "\\.")}\\]/`;
  const settings = "enabled|approv[a-z_]+|(extended_)?timeout|interval";
  for (const line of [
    `f=${CLIENTS} && test -s section.conf && cp -p $f $f.old && {`,
    `  sed '${ours}{/^\\s*[#;]/!d};s/\\n.*//' $f.old; echo; cat section.conf`,
    `  sed -En '${ours}{s/^\\s*//;/^(${settings})\\s*[=:]/IP}' $f.old`,
    "} >$f && systemctl restart mandos",
  ])
    sayCommand(line);
}
