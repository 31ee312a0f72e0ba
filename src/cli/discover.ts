/** `mandos-unlock discover`: the servers that announce themselves, by link. */

import { newCommand, parse } from "../base/command";
import { Exit, Fatal } from "../base/errors";
import { untilSignalled } from "../base/lifetime";
import { print, printJson } from "../base/log";
import { printable } from "../base/text";
import { formatServerName } from "../linux/address";
import { type Surveyed, survey } from "../supervisor/survey";
import { addClientFlags, loadSettings } from "./flags";

const EPILOGUE = `It needs no keys and contacts no server. Exit status 1 means that none was seen.

Example:
  mandos-unlock discover --interface eth0`;

const DEFAULT_TIMEOUT_S = 8;

interface Listed {
  link: string;
  /** As --connect takes it. */
  server: string;
  name: string;
}

function listed({ address, port, linkName = "", name }: Surveyed): Listed {
  return {
    link: linkName,
    server: formatServerName({ host: address, port, zone: linkName }),
    name,
  };
}

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock discover",
    "Lists the Mandos servers on each link.",
    EPILOGUE,
  );
  const given = addClientFlags(command, ["interface", "timeout", "debug"]);
  const { json } = parse(command.option("--json", "print JSON"), args).opts<{ json?: boolean }>();
  const settings = {
    ...loadSettings(given),
    connect: undefined,
    servers: [],
    luksrku: undefined,
    clevis: false,
  };
  const limitMs = (settings.timeout ?? DEFAULT_TIMEOUT_S) * 1000;
  const { servers, links, linkProblem } = await survey(settings, {}, limitMs, untilSignalled());
  const found = servers.map(listed);
  if (json) printJson({ links, servers: found });
  for (const name of json ? [] : links) {
    const here = found.filter(({ link }: Listed): boolean => link === name);
    const lines = here.map((one: Listed): string => `${one.server}  ${one.name}`);
    for (const line of here.length > 0 ? lines : ["no server seen"])
      print(`${printable(`${name}  ${line}`)}\n`);
  }
  if (links.length === 0) throw new Fatal(`no link: ${linkProblem ?? "none came up in time"}`);
  return found.length > 0 ? Exit.ok : Exit.failure;
}
