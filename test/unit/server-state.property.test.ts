/** The state's format, and the import of a dump. */
import { expect } from "bun:test";
import fc from "fast-check";
import { readClients } from "../../src/server/config/clients";
import { parseIni } from "../../src/server/config/ini";
import { importDump } from "../../src/server/state/dump";
import { decodeState, encodeAppend, encodeWhole } from "../../src/server/state/format";
import { disabled, merged, withTunable } from "../../src/server/state/record";
import { edited, edits, property } from "./property";

const [config] = readClients(
  [parseIni("file", `[a]\nkey_id = ${"0".repeat(64)}\nsecret = AAAA`)],
  [],
);
const start = merged(config, undefined, 0);

/** A copy before and after the write that disables the client. */
function history(host: string, isRewritten: boolean) {
  const record = withTunable(config, start, "host", host);
  const first = encodeWhole({ records: [record], retired: [] }, { sequence: 1 }, null);
  const second = isRewritten
    ? encodeWhole({ records: [disabled(record)], retired: [] }, { sequence: 2 }, null)
    : encodeAppend(first.tail, [disabled(record)], { sequence: 2 });
  const before = Buffer.alloc(2000, "\n");
  first.bytes.copy(before);
  const after = Buffer.from(before);
  second.bytes.copy(after, second.offset);
  return { record, before, after, end: second.offset + second.bytes.length };
}

function decoded(bytes: Buffer) {
  try {
    const { sequence, records } = decodeState(bytes);
    return [sequence, ...records.values()];
  } catch {
    return "damaged";
  }
}

const host = fc.string({ unit: "binary", maxLength: 20 });

property(
  "a changed copy is known to be damaged, or says the same",
  [host, fc.boolean(), edits],
  (text, isRewritten, changes) => {
    const { record, after, end } = history(text, isRewritten);
    expect(decoded(after)).toEqual([2, disabled(record)]);
    expect(["damaged", [2, disabled(record)]]).toContainEqual(
      decoded(edited(after.subarray(0, end), changes)),
    );
  },
);

property(
  "a write that reached only some blocks leaves the old state, the new one or damage",
  [host, fc.boolean(), fc.array(fc.boolean(), { minLength: 16, maxLength: 16 })],
  (text, isRewritten, written) => {
    const { record, before, after } = history(text, isRewritten);
    const torn = Buffer.concat(
      written.map((isNew, block) =>
        (isNew ? after : before).subarray(block * 125, (block + 1) * 125),
      ),
    );
    expect(["damaged", [1, record], [2, disabled(record)]]).toContainEqual(decoded(torn));
  },
);

const DUMPED = {
  Enabled: false,
  Timeout: 1000,
  ExtendedTimeout: 1000,
  Interval: 1000,
  ApprovalDelay: 0,
  ApprovalDuration: 0,
  ApprovedByDefault: true,
  Checker: "true",
  Host: "",
  Created: "2024-01-31T12:00:00.123456",
  LastEnabled: "2024-01-31T12:00:00",
  Expires: "",
  LastCheckedOK: "",
  LastApprovalRequest: "",
  LastCheckerStatus: -2,
};
const otherField = fc.constantFrom(...Object.keys(DUMPED).slice(1));

property(
  "no damaged dump enables a disabled client",
  [edits, otherField, fc.jsonValue()],
  (changes, field, value) => {
    const good = JSON.stringify({ a: DUMPED });
    const enabledBy = (text: string) => {
      try {
        return importDump(text, [config], { records: [start], retired: [] }, new Set()).records.map(
          ({ enabled }) => enabled,
        );
      } catch (error) {
        expect(error.message).toMatch(/^it is not|^\w+ of "a": /);
        return "refused";
      }
    };
    expect(enabledBy(good)).toEqual([false]);
    for (const text of [
      edited(Buffer.from(good), changes).toString(),
      JSON.stringify({ a: { ...DUMPED, [field]: value } }),
    ]) {
      expect(["refused", [false]]).toContainEqual(enabledBy(text));
    }
  },
);
