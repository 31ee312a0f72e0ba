/** The server's configuration parsers, against Python's configparser and the shell. */
import { afterAll, expect } from "bun:test";
import fc from "fast-check";
import { Fatal } from "../../src/base/errors";
import { decodeText } from "../../src/base/text";
import { type Attributes, expandCommand } from "../../src/server/clients/command";
import { readClients } from "../../src/server/config/clients";
import { parseDuration } from "../../src/server/config/duration";
import { formatSection, parseIni } from "../../src/server/config/ini";
import { Allowance, Scope } from "../../src/server/config/scope";
import { readSettings } from "../../src/server/config/settings";
import { edited, edits, property } from "./property";

const ORACLE = `
import configparser, json, sys
for line in sys.stdin:
    parser = configparser.ConfigParser()
    try:
        parser.read_string(json.loads(line))
        result = [[name, dict(parser.items(name))] for name in parser.sections()]
    except Exception:
        result = "refused"
    print(json.dumps(result), flush=True)`;
const python = Bun.spawn(["python3", "-c", ORACLE], { stdin: "pipe", stdout: "pipe" });
const replies = python.stdout.getReader();
afterAll(() => python.kill());

async function theirs(text: string) {
  python.stdin.write(`${JSON.stringify(text)}\n`);
  await python.stdin.flush();
  let reply = "";
  while (!reply.endsWith("\n")) reply += Buffer.from((await replies.read()).value).toString();
  return JSON.parse(reply);
}

function ours(text: string) {
  try {
    const file = parseIni("file", text);
    const { sections, defaults } = file;
    return sections.map((section) => {
      const { name, entries } = section;
      // What `add` and `export` write must read back the same.
      const [again] = parseIni("file", formatSection(section)).sections;
      const values = (one) => [...one.entries].map(([key, { value }]) => [key, value]);
      expect(values(again)).toEqual(values(section));
      const scope = new Scope(section, [entries, defaults], new Allowance([file]));
      const keys = [...defaults.keys(), ...entries.keys()];
      return [name, Object.fromEntries(keys.map((key) => [key, scope.read(key, String)]))];
    });
  } catch (error) {
    expect(error.message).toMatch(/^file:[1-9]\d*: /);
    return "refused";
  }
}

const one = fc.constantFrom;
const joined = (...parts: fc.Arbitrary<string>[]) => fc.tuple(...parts).map((all) => all.join(""));
const often = (usual: fc.Arbitrary<string>, rare: fc.Arbitrary<string>) =>
  fc.oneof({ arbitrary: usual, weight: 30 }, { arbitrary: rare, weight: 1 });
const blank = one("", "", "", " ", "\t", "   ");
const piece = often(
  one(
    "x",
    "y z",
    " ",
    "é",
    "=",
    ":",
    " ; a",
    " # b",
    "[c]",
    "%%",
    "%%(host)s",
    "%(base)s",
    "%(BASE)s",
  ),
  one("%", "%(", "%(host)s", "%(none)s", "%(base)d", "%()s"),
);
const value = fc.array(piece, { maxLength: 4 }).map((all) => all.join(""));
const continuation = fc.oneof(
  joined(one("    ", "\t", " "), value),
  blank,
  joined(blank, one("#", ";"), value),
);
const option = (key: string) =>
  joined(
    often(one(""), blank),
    often(one(key, key.toUpperCase()), one("", "host", "no delimiter\n")),
    blank,
    one("=", ":"),
    blank,
    value,
    fc.array(continuation, { maxLength: 3 }).map((lines) => ["", ...lines, ""].join("\n")),
  );
const section = (name: string) =>
  joined(
    often(
      one(`[${name}]\n`, `[ ${name}] trailing\n`, `[${name}]]\n`),
      one("[DEFAULT]\n", "[a]\n", "[]\n", ""),
    ),
    ...["host", "two words", "secret"].map((key) => fc.oneof(option(key), one(""))),
  );
const file = joined(
  often(one("[DEFAULT]\nbase = b%%\n"), one("")),
  option("host"),
  section("a"),
  section("b c"),
);

property("a generated file reads as in Python's configparser", [file], async (text) => {
  expect(ours(text)).toEqual(await theirs(text));
});

const CLIENTS = `[DEFAULT]\ntimeout = PT5M\ndomain = example\n[a]\nhost = a.%(domain)s\nkey_id = ${"aB ".repeat(32)}\nsecret =\n  U0VDUkVU\n  U0VDUkVU\nchecker = ping %%(host)s\nenabled = yes\n`;
const SETTINGS =
  "[DEFAULT]\nport = 9601\naddress = ::1\npriority = NORMAL:%COMPAT\nzeroconf = no\n";

property("a damaged file loads, or is refused by line without its secret", [edits], (changes) => {
  const damaged = (text: string) =>
    parseIni("file", decodeText(edited(Buffer.from(text), changes)));
  const warnings: string[] = [];
  for (const load of [
    () => readClients([damaged(CLIENTS)], warnings),
    () => readSettings(damaged(SETTINGS), {}, warnings),
  ]) {
    try {
      load();
    } catch (error) {
      expect(error).toBeInstanceOf(Fatal);
      expect(error.message).toMatch(/^file:[1-9]\d*: /);
      warnings.push(error.message);
    }
  }
  expect(warnings.join()).not.toMatch(/U0VDUkVU/i);
});

const count = fc.nat(9999);
property("both duration syntaxes agree", [count, count, count, count], (d, h, m, s) => {
  const ms = (((d * 24 + h) * 60 + m) * 60 + s) * 1000;
  expect(parseDuration(`P${d}DT${h}H${m}M${s}S`)).toBe(ms);
  expect(parseDuration(`${s}s ${m}m\t${h}h ${d}d`)).toBe(ms);
});

const hostile = fc.string({ unit: one(..."a '\"`$(){};\\\n*&|#~=-é%") });
const quoting = one("%(host)s", '"%(host)s"', "'%(host)s'", `"it's"'"'%(host)s`, "\\'%(host)s");
property("any value is one word in a checker", [hostile, quoting], (host, word) => {
  const { script, env } = expandCommand(`printf '<%%s>' ${word}`, { host } as Attributes);
  const { stdout } = Bun.spawnSync(["/bin/sh", "-c", script], { env });
  const prefix = word.startsWith('"it') ? `it's"` : word.startsWith("\\") ? "'" : "";
  expect(stdout.toString()).toBe(`<${prefix}${host}>`);
});
