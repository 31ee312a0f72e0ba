/** No edit of the files and no restart lets a disabled key have its secret. */
import { expect, test } from "bun:test";
import fc from "fast-check";
import { readClients } from "../../src/server/config/clients";
import { parseIni } from "../../src/server/config/ini";
import { decodeState, encodeWhole } from "../../src/server/state/format";
import { disabled, enabled, removed, resumed, withTunable } from "../../src/server/state/record";
import { NO_ROSTER, type Roster, reconcile } from "../../src/server/state/roster";
import { stepBetween } from "../../src/server/state/stamp";
import { property } from "./property";

const key = (digit: number) => `${digit}`.repeat(64);
const configsOf = (sections: [name: string, digit: number, more?: string][]) => {
  const text = sections.map(
    ([name, digit, more = ""]) => `[${name}]\nkey_id = ${key(digit)}\nsecret = AAAA\n${more}\n`,
  );
  return readClients([parseIni("file", text.join(""))], []);
};
const saved = (roster: Roster) => decodeState(encodeWhole(roster, { sequence: 1 }, null).bytes);
const served = ({ records }: Roster, digit: number) =>
  records.find((record) => record.keyId === key(digit) && !record.removed);

const files = fc.uniqueArray(fc.tuple(fc.constantFrom("a", "b", "c", "d"), fc.nat(2)), {
  selector: ([name]) => name,
});

property(
  "a disabled key stays so through any renaming, deleting, doubling and rekeying of sections",
  [fc.array(files, { maxLength: 6 }), fc.boolean()],
  (edits, isRemoved) => {
    const first = configsOf([["a", 0]]);
    const [record] = reconcile(first, NO_ROSTER, 0).records;
    const off = isRemoved ? { ...removed(first[0], record), barsKey: true } : disabled(record);
    let roster: Roster = { records: [off], retired: [] };
    for (const sections of edits) {
      roster = reconcile(configsOf(sections), saved(roster), 0);
      expect(served(roster, 0)?.enabled).not.toBe(true);
    }
  },
);

property("and no such edit disables a key", [fc.array(files, { maxLength: 6 })], (edits) => {
  let roster = NO_ROSTER;
  for (const sections of edits) {
    roster = reconcile(configsOf(sections), saved(roster), 0);
    expect([roster.records.filter(({ enabled }) => !enabled), roster.retired]).toEqual([[], []]);
  }
});

test("a setting made at run time outlasts an emptied file", () => {
  const configs = configsOf([["a", 0]]);
  const [record] = reconcile(configs, NO_ROSTER, 0).records;
  const strict = withTunable(configs[0], record, "approvedByDefault", false);
  const emptied = reconcile([], { records: [strict], retired: [] }, 0);
  expect(reconcile(configs, saved(emptied), 5000).records).toMatchObject([
    { enabled: true, expires: 305_000, overrides: { approvedByDefault: { value: false } } },
  ]);
});

test("only a section's own change from no to yes enables it", () => {
  const off = reconcile(configsOf([["a", 0, "enabled = no"]]), NO_ROSTER, 0);
  const after = (name: string, roster: Roster) =>
    reconcile(configsOf([[name, 0, "enabled = yes"]]), roster, 0).records[0].enabled;
  expect([after("a", off), after("b", off), after("a", reconcile([], off, 0))]).toEqual([
    true,
    false,
    false,
  ]);
});

test.each([
  [
    "[DEFAULT] says no for a while",
    [
      ["", "x"],
      ["no", "x"],
      ["yes", "x"],
    ],
  ],
  [
    "a file with its no is deleted",
    [
      ["", "x", "no"],
      ["", "y"],
    ],
  ],
  [
    "[DEFAULT] goes, and comes back without its no",
    [
      ["no", "x"],
      [undefined, "x"],
      ["", "x"],
    ],
  ],
])("a disable by command holds when %s", (_, [first, ...later]) => {
  const load = ([all, file, own]: (string | undefined)[]) => {
    const line = (value?: string) => (value ? `enabled = ${value}\n` : "");
    const main = all === undefined ? "" : `[DEFAULT]\nhost = h\n${line(all)}`;
    const section = `[a]\nkey_id = ${key(0)}\nsecret = AAAA\n${line(own)}`;
    return readClients([parseIni("main", main), parseIni(`${file}`, section)], []);
  };
  let roster: Roster = {
    records: reconcile(load(first), NO_ROSTER, 0).records.map(disabled),
    retired: [],
  };
  for (const files of later) roster = reconcile(load(files), saved(roster), 0);
  expect(roster.records).toMatchObject([{ enabled: false }]);
});

test("neither an enable by command nor an extension is lost to an edit", () => {
  const off = configsOf([["a", 0, "enabled = no"]]);
  const record = { ...enabled(reconcile(off, NO_ROSTER, 0).records[0], 0), expires: 9e6 };
  const roster = { records: [record], retired: [] };
  expect(reconcile(off, reconcile([], roster, 0), 0).records[0].enabled).toBe(true);
  const shorter = configsOf([["a", 0, "enabled = no\ntimeout = 4m"]]);
  expect(reconcile(shorter, roster, 0).records[0].expires).toBe(9e6);
});

test("an emptied clients.conf enables no client of clients.d", () => {
  const dropIn = parseIni("drop-in", `[a]\nkey_id = ${key(0)}\nsecret = AAAA`);
  let roster = NO_ROSTER;
  const states = ["[DEFAULT]\nenabled = no", "", "[DEFAULT]\nenabled = yes"].map((main) => {
    roster = reconcile(readClients([parseIni("main", main), dropIn], []), roster, 0);
    return roster.records[0].enabled;
  });
  expect(states).toEqual([false, false, true]);
});

property("a client that was well has a whole timeout after any outage", [fc.nat(1e9)], (outage) => {
  const configs = configsOf([["a", 0]]);
  const [record] = reconcile(configs, NO_ROSTER, 0).records;
  expect(resumed(configs[0], { ...record, lastCheckerStatus: 0 }, outage).expires).toBe(
    outage + 300_000,
  );
  const ill = resumed(configs[0], { ...record, lastCheckerStatus: 1 }, outage);
  expect(ill.expires).toBe(outage < 300_000 ? 300_000 : null);
});

test("a step of the date while the server was down is told from an outage where it can be", () => {
  const then = { time: 1e6, boot: "one", uptime: 500 };
  expect(stepBetween(then, { time: 9e6, boot: "one", uptime: 1500 })).toBe(8e6 - 1000);
  expect(stepBetween(then, { time: 9e6, boot: "two", uptime: 1500 })).toBe(0);
  expect(stepBetween(then, { time: 0, boot: "two", uptime: 1500 })).toBe(-1e6);
});
