/** `add` and `remove`, which change clients.d with the rights of whoever runs them. */
import { createHash } from "node:crypto";
import { closeSync, existsSync, lchownSync, mkdirSync, openSync, rmSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { isatty } from "node:tty";
import { replaceFile, syncPath } from "../../base/durable";
import { causeOf, Exit, Fatal } from "../../base/errors";
import { readLimited } from "../../base/files";
import { print, say } from "../../base/log";
import { decodeText, printable } from "../../base/text";
import { lock } from "../../linux/service";
import {
  type ClientConfig,
  REPLACE_ONLY,
  readClients,
  withDefaultsFolded,
} from "../config/clients";
import { CLIENTS_FILE, DROP_INS, readDropIns, readFile, readIni } from "../config/files";
import { formatSection, type Ini, parseIni, type Section, withOption } from "../config/ini";
import type { Listed } from "../control/protocol";
import type { Connection } from "./connection";
import { fetchList } from "./list";
import { earlierSection, merged } from "./merge";

const MAX_SECTION_LENGTH = 32 * 2 ** 20;
const MAX_STEM_LENGTH = 200;
const STDIN = "stdin";

/** Keeps two of these commands from crossing. The lock ends with the process, or by its result. */
function lockFolder(folder: string): () => void {
  const fd = openSync(folder, "r");
  lock(fd, true);
  return (): void => closeSync(fd);
}

function readSection(): [Section, text: string] {
  if (isatty(0)) say("reading a section from the terminal; Ctrl-D ends it");
  let text: string;
  try {
    text = decodeText(readLimited(0, MAX_SECTION_LENGTH));
  } catch (error) {
    throw new Fatal(`cannot read ${STDIN}: ${causeOf(error)}`, Exit.usage);
  }
  const { defaults, sections } = withDefaultsFolded(parseIni(STDIN, text));
  const [section] = sections;
  if (section && sections.length === 1 && defaults.size === 0) return [section, text];
  const found = defaults.size > 0 ? "a [DEFAULT]" : `${sections.length} sections`;
  const remedy = 'give it one, as "mandos-unlock enroll" prints it';
  throw new Fatal(`${STDIN} holds ${found}`, Exit.usage, remedy);
}

const only = (file: Ini, name: string): Ini => ({
  ...file,
  sections: file.sections.filter((section: Section): boolean => section.name === name),
});

const holds = (file: Ini, name: string): boolean => only(file, name).sections.length > 0;

function freeName(folder: string, name: string): string {
  const plain = encodeURIComponent(name).replace(/^[.-]|[!'()*~]/g, "_");
  const stem =
    plain.length > MAX_STEM_LENGTH ? createHash("sha256").update(name).digest("hex") : plain;
  let file = `${stem}.conf`;
  for (let count = 2; existsSync(join(folder, file)); count++) file = `${stem}-${count}.conf`;
  return file;
}

/** A server that a user has started must be able to read what root adds. */
function giveToOwnerOf(directory: string, path: string): void {
  const { uid, gid } = statSync(directory);
  if (process.geteuid?.() === 0 && uid !== 0) lchownSync(path, uid, gid);
}

/** Validates the section, and returns the text to store. `isOff`: the server last read a no for it. */
function prepare(
  section: Section,
  text: string,
  main: Ini,
  earlier: Ini | undefined,
  isOff: boolean,
): string {
  const { name } = section;
  const mainPart = only(main, name);
  const given = { path: STDIN, length: text.length, defaults: new Map(), sections: [section] };
  const warnings: string[] = [];
  const [client] = readClients([mainPart, given], warnings) as [ClientConfig];
  for (const warning of warnings) if (warning.startsWith(STDIN)) say(warning);
  if (client.keyId === "" || client.secret === "")
    throw new Fatal(
      `${STDIN}: [${name}] needs a key_id and a secret that are not empty`,
      Exit.usage,
    );
  const [before] = readClients(earlier ? [mainPart, earlier] : [mainPart], []);
  // The server would take a change from no to yes for a person's wish to enable it.
  const staysOff = (isOff || before?.enabled === false) && client.enabled;
  return staysOff ? formatSection(withOption(section, "enabled", "no")) : text;
}

function store(directory: string, file: string, bytes: Buffer | string | undefined): void {
  const folder = join(directory, DROP_INS);
  try {
    if (bytes === undefined) {
      rmSync(join(folder, file), { force: true });
      syncPath(folder);
    } else {
      replaceFile(folder, file, bytes);
      giveToOwnerOf(folder, join(folder, file));
    }
  } catch (error) {
    throw new Fatal(`cannot change ${join(folder, file)}: ${causeOf(error)}`);
  }
}

export async function add(server: Connection): Promise<void> {
  const [section, given] = readSection();
  const { name } = section;
  const { directory } = server;
  const folder = join(directory, DROP_INS);
  try {
    if (mkdirSync(folder, { recursive: true, mode: 0o700 })) giveToOwnerOf(directory, folder);
    syncPath(directory);
  } catch (error) {
    throw new Fatal(`cannot make ${folder}: ${causeOf(error)}`);
  }
  const unlock = lockFolder(folder);
  const earlier = readDropIns(directory)?.find((one: Ini): boolean => holds(one, name));
  if (earlier && earlier.sections.length > 1)
    throw new Fatal(
      `${earlier.path} holds other sections beside [${name}]`,
      Exit.failure,
      "delete that one there first",
    );
  const main = withDefaultsFolded(readIni(join(directory, CLIENTS_FILE)));
  const [known] = await fetchList(server, [name]).catch((): Listed[] => []);
  const isPartial = section.entries.has(REPLACE_ONLY);
  const whole = isPartial ? merged(section, earlierSection(earlier ?? main, name), known) : section;
  const wholeText = isPartial ? formatSection(whole) : given;
  const text = prepare(whole, wholeText, main, earlier, known?.enabledInFile === false);
  const file = earlier ? basename(earlier.path) : freeName(folder, name);
  const old = readFile(join(folder, file));
  store(directory, file, text);
  try {
    await server.ask({ command: "reload" }, (): void => {});
  } catch (error) {
    // Only then do we know that the server has not taken it.
    if (error instanceof Fatal && error.status === Exit.usage) store(directory, file, old);
    throw error;
  }
  unlock();
  await server.ask({ command: "welcome", names: [name] });
  const verb = earlier || holds(main, name) ? "replaced" : "added";
  print(`${printable(`${verb} ${name}, in ${join(folder, file)}`)}\n`);
}

/** The server's record of the removal is what counts. Only a file that holds nothing else goes. */
export async function remove(server: Connection, names: string[]): Promise<void> {
  const { directory } = server;
  const folder = join(directory, DROP_INS);
  if (existsSync(folder)) lockFolder(folder);
  await server.ask({ command: "remove", names });
  try {
    const left = new Set(names);
    for (const {
      path,
      sections: [section, ...others],
    } of readDropIns(directory) ?? [])
      if (section && others.length === 0 && left.delete(section.name))
        store(directory, basename(path), undefined);
    for (const name of left)
      say(`${name} is removed, and stays so; you can delete its section now`);
    if (left.size < names.length) await server.ask({ command: "reload" }, (): void => {});
  } catch (error) {
    say(`the removal holds, but: ${causeOf(error)}`);
  }
}
