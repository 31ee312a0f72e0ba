import { afterAll, expect, test } from "bun:test";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { parseDuration } from "../../src/server/config/duration";
import { loadConfig } from "../../src/server/config/load";
import { merged, resumed } from "../../src/server/state/record";

const directory = mkdtempSync(`${tmpdir()}/mandos-config-`);
afterAll(() => rmSync(directory, { recursive: true }));

function load(clients: string | Buffer, settings = "") {
  writeFileSync(`${directory}/clients.conf`, clients);
  writeFileSync(`${directory}/mandos.conf`, settings);
  return loadConfig({ directory, flags: {} });
}

const ID = "0123456789abcdef".repeat(4);
const CLEAN = `[DEFAULT]\ntimeout = PT1H\n[büro]\nkey_id = ${ID}\nsecret =\n  AAEC\n  Aw==\n`;

test.each([
  ["CRLF and a BOM", `\ufeff${CLEAN.replaceAll("\n", "\r\n")}`],
  ["UTF-16", Buffer.from(`\ufeff${CLEAN}`, "utf16le")],
  ["spaces around each line", CLEAN.replace(/^.+$/gm, "  $& \t")],
  [
    "other letter cases",
    CLEAN.replace("DEFAULT", "Default").replace("timeout = PT1H", "TIMEOUT: pt1h"),
  ],
  ["a key ID in groups", CLEAN.replace(ID, ID.toUpperCase().replace(/.{8}/g, "$& "))],
  ["a comment in Latin-1", Buffer.concat([Buffer.from("# größe\n", "latin1"), Buffer.from(CLEAN)])],
])("clients.conf with %s loads like a clean one", (_, text) => {
  const { clients } = load(text);
  expect(clients).toMatchObject([
    { name: "büro", keyId: ID.toUpperCase(), secret: "AAECAw==", timeout: 3_600_000 },
  ]);
});

const BOMB = Array.from({ length: 8 }, (_, n) => `v${n} = ${`%(v${n + 1})s`.repeat(30)}\n`).join(
  "",
);

test.each([
  ["[büro]", "clients.conf:8: section [büro] is already on line 3"],
  ["KEY_ID = 1", 'clients.conf:8: "key_id" is already set on line 4'],
  ["  host = a-b", "clients.conf:5: secret: it is not base64"],
  ["host = 100%", "clients.conf:8: host: a % must be doubled"],
  ["host = %(host)s", "clients.conf:8: host: references loop"],
  [`host = %(v0)s\n${BOMB}v8 =`, "clients.conf:8: host: it takes more than 1000 references"],
  ["checker = ping %%(hots)s", "clients.conf:8: checker: %(hots)s is none of the run-time values"],
  ["enabled = maybe", "clients.conf:8: enabled: it must be yes or no"],
  ["[b] enabled = no", "clients.conf:8: an option must have a line of its own"],
  ["timeout =", "clients.conf:8: timeout: it is empty"],
  ["timeout = 0s", "clients.conf:8: timeout: it is zero"],
  ["interval =", "clients.conf:8: interval: it is empty"],
  ["timeout = 5m # five", "a comment must have a line of its own"],
  ["fingerprint = 00\n  enabled = no", 'clients.conf:8: "enabled" is indented below "fingerprint"'],
  ["checker = true\n\tEnabled=no", 'clients.conf:8: "enabled" is indented below "checker"'],
  ["remark = x\n timeout: 1h", 'clients.conf:8: "timeout" is indented below "remark"'],
  ["host = x\n [next]", 'clients.conf:8: a [section] is indented below "host"'],
  ["[b]\nsecret = AAAA", "clients.conf:8: [b] has no key_id"],
  [`[b]\nkey_id = ${ID}`, "clients.conf:8: [b] has neither secret nor secfile"],
  [`[b]\nkey_id = ${ID}\nsecret = AAAAA`, "clients.conf:10: secret: its base64 is cut short"],
  [
    `[b]\nkey_id = ${ID}\nsecfile = /dev/zero`,
    "clients.conf:10: secfile: cannot read /dev/zero: it is larger",
  ],
])("a mistake is named: %#", (line, message) => {
  expect(() => load(CLEAN + line)).toThrow(message);
});

const sections = (count: number, lines: string) =>
  Array.from({ length: count }, (_, n) => `[c${n}]\nfingerprint = 00\n${lines}\n`).join("");

test.each([
  ["references", `a = ${"A".repeat(8000)}\nb = ${"%(a)s".repeat(900)}`, "secret = %(b)s"],
  ["a default", `secret = ${"A".repeat(2 ** 20)}`, ""],
  ["one file", `secfile = ${directory}/large`, ""],
])("all sections together cannot multiply text by %s", (_, defaults, lines) => {
  writeFileSync(`${directory}/large`, Buffer.alloc(2 ** 20));
  expect(() => load(`[DEFAULT]\n${defaults}\n${sections(100, lines)}`)).toThrow(
    /expand to more than 3\d MiB in all/,
  );
});

test.each([
  ["interval = PT1H\nchecker = true", "has an interval that is not shorter than its timeout"],
  ["", "has no host for its checker"],
  ["checker = /no/such -q", "has a checker that needs /no/such, which is not installed"],
  ["approval_delay = PT2H", "has an approval_delay that is not shorter than its timeout"],
  ["host = web1 # the old one", '"host" seems to end in a comment'],
])("a warning names %j", (lines, warning) => {
  expect(load(CLEAN + lines).warnings.join("\n")).toContain(warning);
});

test("a shell script as a checker, and a fleet with one fault, make no noise", () => {
  expect(load(`${CLEAN}checker = host=a ; true\n  timeout=5\n  [ -n $host ]`).warnings).toEqual([]);
  const { warnings } = load(`[DEFAULT]\nchecker = true\n${sections(50, "secret = AAAA")}`);
  expect(warnings).toEqual([expect.stringContaining("(the same goes for 49 more)")]);
});

test("a priority that the usual key cannot meet is warned of", () => {
  const warned = (priority: string) =>
    load(CLEAN, `[DEFAULT]\npriority = ${priority}`).warnings.some((line) =>
      line.includes("Ed25519"),
    );
  expect(["SECURE256", "NORMAL"].map(warned)).toEqual([true, false]);
});

test("no-break spaces in a checker are spaces", () => {
  expect(load(`${CLEAN}checker = ping\u00a0-c1`).clients[0].checker).toBe("ping -c1");
});

test("doubtful sections load, with a warning each", () => {
  const more = `enable = no\n[twin]\nkey_id = ${ID}\nsecret = AAAA\n[old]\nfingerprint = 00\nsecret = AAAA`;
  const { clients, warnings } = load(CLEAN + more);
  expect(clients).toHaveLength(3);
  expect(warnings.join("\n")).toMatch(
    /:9: \[twin\] has the key_id of \[büro\].*:12: \[old\] has no key_id.*:8: "enable" is unknown/s,
  );
});

test("secfile expands variables, and mandos.conf keeps a lone %", () => {
  process.env.MANDOS_TEST_DIRECTORY = directory;
  writeFileSync(`${directory}/blob`, "\0\xff", "latin1");
  const { clients, settings } = load(
    `[a]\nkey_id = ${ID}\nsecfile = $MANDOS_TEST_DIRECTORY/blob`,
    "[DEFAULT]\npriority = NORMAL:%PROFILE_ULTRA\nsite = A\nservicename = %(site)s",
  );
  expect(clients[0].secret).toBe("AP8=");
  expect(settings).toMatchObject({ priority: "NORMAL:%PROFILE_ULTRA", servicename: "A" });
});

test.each(["5", "P", "PT", "P1DT", "PT1.5S", "-5m", "5 m", "P9999Y"])(
  "%s is no duration",
  (text) => {
    expect(() => parseDuration(text)).toThrow(/duration|longer/);
  },
);

test("neither a shorter timeout nor a clock set back moves a deadline too far", () => {
  const [config] = load(CLEAN).clients;
  const record = merged(config, undefined, 1e12);
  expect(merged({ ...config, timeout: 60_000 }, record, 1e12 + 600_000).expires).toBe(
    1e12 + 660_000,
  );
  expect(resumed(config, record, 0).expires).toBe(3_600_000);
});
