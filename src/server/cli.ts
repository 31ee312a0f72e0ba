/** The command line of mandos(8). */
import type { EventEmitter } from "node:events";
import { resolve } from "node:path";
import { Option, type Command as Parser } from "commander";
import { version } from "../../package.json";
import { newCommand, parse } from "../base/command";
import { Exit, Fatal } from "../base/errors";
import { print } from "../base/log";
import { CONFIG_DIRECTORY } from "./config/files";
import type { Source } from "./config/load";
import type { Flags, Settings } from "./config/settings";
import { DAEMON_FLAG } from "./daemon";
import { PROGRAM } from "./log";

/** The names that each takes, and its help. */
const COMMANDS = {
  list: ["[NAME...]", "show each client's state, deadline and last check, and who waits"],
  enable: ["NAME...", "let a client have its secret again"],
  disable: ["NAME...", "refuse a client's key until it is enabled"],
  approve: ["NAME...", "say yes to a client that waits for approval"],
  deny: ["NAME...", "say no to it"],
  add: ["", "store the section on stdin in clients.d, and try its checker"],
  remove: ["NAME...", "take a client out, and delete its file in clients.d"],
  reload: ["", "read the configuration again; fails if it has a mistake"],
  watch: ["", "print events as they happen"],
  export: ["", "print one clients.conf for Debian's server, with the secrets"],
} as const;

export type Command = keyof typeof COMMANDS;

export interface Invocation {
  /** Without one, this is the server. */
  command: Command | undefined;
  names: string[];
  isJson: boolean;
  source: Source;
  hasConfigdir: boolean;
  check: boolean;
  importJson: string | undefined;
  /** We are the second process of a start in the background. */
  isInBackground: boolean;
}

/** The flag, the setting in mandos.conf that it overrides, and its help. */
const FLAGS: [string, keyof Settings, string][] = [
  ["-i, --interface <NAME>", "interface", "listen and announce on this interface only"],
  ["-a, --address <ADDRESS>", "address", "listen on this address only"],
  ["-p, --port <PORT>", "port", "listen on this port (default: any free one)"],
  ["--socket <FD>", "socket", "listen on this inherited TCP socket"],
  ["--priority <STRING>", "priority", "GnuTLS priority string for the handshake"],
  ["--servicename <NAME>", "servicename", "name to announce (default: Mandos)"],
  ["--statedir <DIR>", "statedir", "where to keep the state (default: /var/lib/mandos)"],
  ["--foreground", "foreground", "do not go to the background"],
  ["--debug", "debug", "log everything, and stay in the foreground"],
  ["--debuglevel <LEVEL>", "debuglevel", "CRITICAL, ERROR, WARNING (default), INFO or DEBUG"],
  ["--no-dbus", "use_dbus", "stay off the system bus, which only mandos-ctl needs"],
  ["--no-ipv6", "use_ipv6", "use IPv4 only"],
  ["--no-restore", "restore", "discard the saved state, and with it who is disabled"],
  ["--no-zeroconf", "zeroconf", "do not announce the service"],
];

/** Debian's server has none of these, so they must not make one of its abbreviations ambiguous. */
const OUR_FLAGS: string[] = ["--import-json", "--json", DAEMON_FLAG];

/** Python's argparse takes any start of a flag that only one flag has. */
function spellOut(args: string[], options: readonly Option[]): string[] {
  const all = [...options.flatMap(({ long }: Option): string[] => (long ? [long] : [])), "--help"];
  const whole: string[] = [];
  for (const [index, arg] of args.entries()) {
    const isValue = options.some(
      ({ long, short, required }: Option): boolean =>
        required && [long, short].includes(whole.at(-1) ?? ""),
    );
    if (arg === "--" && !isValue) return [...whole, ...args.slice(index)];
    const [, start, value = ""] = isValue ? [] : (/^(--[^=]+)(=.*)?$/s.exec(arg) ?? []);
    const matches =
      start && !all.includes(start)
        ? all.filter((flag: string): boolean => flag.startsWith(start))
        : [];
    const theirs = matches.filter((flag: string): boolean => !OUR_FLAGS.includes(flag));
    const [flag, ...others] = theirs.length > 0 ? theirs : matches;
    if (others.length > 0) throw new Fatal(`${start} could be ${matches.join(" or ")}`, Exit.usage);
    whole.push(flag ? flag + value : arg === "-v" && !isValue ? "--version" : arg);
  }
  return whole;
}

function commandOf([word, ...names]: string[], isJson: boolean): Command | undefined {
  const mistake = (cause: string): Fatal => new Fatal(cause, Exit.usage, `see ${PROGRAM} --help`);
  if (isJson && word !== "list" && word !== "watch") throw mistake("--json is for list and watch");
  if (word === undefined) return undefined;
  if (!Object.hasOwn(COMMANDS, word)) throw mistake(`"${word}" is not a command`);
  const [takes] = COMMANDS[word as Command];
  if (takes === "" && names.length > 0) throw mistake(`${word} takes no argument`);
  if (takes === "NAME..." && names.length === 0) throw mistake(`${word} needs a client's name`);
  return word as Command;
}

function epilogue(): string {
  const lines = Object.entries(COMMANDS).map(
    ([name, [takes, help]]: [string, readonly string[]]): string =>
      `  ${`${name} ${takes}`.padEnd(16)} ${help}\n`,
  );
  return `Commands, which find the running server by --configdir and --statedir:\n${lines.join("")}\nSee ${PROGRAM}(8).`;
}

/** With a command among the words, --help is about that command. */
function narrowHelp(parser: Parser, words: string[]): void {
  const takesValue = (word: string | undefined): boolean =>
    parser.options.some(
      ({ long, short, required }: Option): boolean =>
        required && [long, short].includes(word ?? ""),
    );
  const name = words.find(
    (word: string, index: number): boolean =>
      Object.hasOwn(COMMANDS, word) && !takesValue(words[index - 1]),
  );
  if (name === undefined) return;
  const [takes, help] = COMMANDS[name as Command];
  const shown = ["configdir", "statedir", ...(["list", "watch"].includes(name) ? ["json"] : [])];
  for (const option of parser.options) if (!shown.includes(option.name())) option.hideHelp();
  parser.usage(`${name} [options] ${takes}`.trim()).description(`${name}: ${help}`);
}

export function parseCommandLine(args: string[]): Invocation {
  const command = newCommand(
    PROGRAM,
    "Gives each Mandos client its encrypted secret. A replacement for mandos(8).",
    epilogue(),
  );
  const flags: Flags = {};
  for (const [spelling, key, help] of FLAGS) {
    const option = new Option(spelling, help);
    command.addOption(option).on(`option:${option.name()}`, (value: string | undefined): void => {
      flags[key] = value ?? (option.negate ? "no" : "yes");
    });
  }
  command
    .usage("[options] [COMMAND [NAME...]]")
    .allowExcessArguments()
    .option("--configdir <DIR>", `where the configuration is (default: ${CONFIG_DIRECTORY})`)
    .option("--check", "run the self-test, check the configuration, and exit")
    .option("--import-json <FILE>", "take over the state in a mandos-ctl --dump-json, and exit")
    .option("--json", "with list and watch: print JSON")
    .addOption(new Option(DAEMON_FLAG).hideHelp());
  (command as unknown as EventEmitter).prependListener("option:version", (): never => {
    print(`${PROGRAM} ${version}\n`);
    process.exit(Exit.ok);
  });
  const words = spellOut(args, command.options);
  narrowHelp(command, words);
  parse(command, words);
  const { configdir, check, importJson, json, internalDaemon } = command.opts();
  return {
    command: commandOf(command.args, json === true),
    names: command.args.slice(1),
    isJson: json === true,
    source: { directory: resolve(configdir ?? CONFIG_DIRECTORY), flags },
    hasConfigdir: configdir !== undefined,
    check: check === true,
    importJson,
    isInBackground: internalDaemon === true,
  };
}
