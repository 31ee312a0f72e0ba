/** What the server starts with: its saved state, an imported one, or a refusal. */
import { createHash } from "node:crypto";
import { join } from "node:path";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { readLimited } from "../../base/files";
import { decodeText } from "../../base/text";
import { audit } from "../audit";
import { auditChanges } from "../clients/changes";
import { STEP_MS } from "../clients/drift";
import type { ClientConfig } from "../config/clients";
import { log } from "../log";
import { WAYS_OUT } from "./copy";
import { type Imported, importDump } from "./dump";
import type { State } from "./format";
import { type ClientRecord, disabled, postponed, resumed } from "./record";
import { NO_ROSTER, type Roster, reconcile } from "./roster";
import { stampNow, stepBetween } from "./stamp";
import type { Store } from "./store";

const PICKLE = "clients.pickle";
const MAX_LENGTH = 256 * 2 ** 20;

/** Debian's state is a Python pickle, which we cannot read. We only notice when it changes. */
function predecessorIn(directory: string): string | null {
  const path = join(directory, PICKLE);
  try {
    return createHash("sha256").update(readLimited(path, MAX_LENGTH)).digest("hex");
  } catch (error) {
    if (codeOf(error) === "ENOENT") return null;
    throw new Fatal(`cannot read ${path}: ${causeOf(error)}`);
  }
}

/** The saved roster as of now: with the marks of a failing disk, and without steps of the clock. */
function savedRoster(store: Store, state: State | undefined, configs: ClientConfig[]): Roster {
  const isMarked = store.readMarks();
  const step = state?.stamp ? stepBetween(state.stamp, stampNow()) : 0;
  const update = (record: ClientRecord): ClientRecord =>
    isMarked(record) ? disabled(record) : postponed(record, Math.abs(step) < STEP_MS ? 0 : step);
  const saved = {
    records: state?.records.map(update) ?? [],
    retired: state?.retired.map(update) ?? [],
  };
  const { records, retired } = reconcile(configs, saved, Date.now());
  return {
    records: records.map(
      (one: ClientRecord): ClientRecord => (isMarked(one) ? disabled(one) : one),
    ),
    retired,
  };
}

/** Nothing is written yet. */
export function restore(store: Store, configs: ClientConfig[], isWanted: boolean): Roster {
  const { state, problems } = store.read(!isWanted);
  const now = Date.now();
  store.predecessor = predecessorIn(store.path);
  if (!isWanted) {
    const roster = reconcile(configs, NO_ROSTER, now);
    if (state) auditChanges(state.records, roster.records, "a start with --no-restore");
    return roster;
  }
  if (!state && problems.length > 0) {
    throw new Fatal(
      `no whole copy of the state is left (${problems.join("; ")}), so we cannot tell which clients are disabled`,
      Exit.failure,
      `restore one from a backup, ${WAYS_OUT}`,
    );
  }
  if (store.predecessor !== null && store.predecessor !== state?.predecessor) {
    throw new Fatal(
      `${join(store.path, PICKLE)} holds state of Debian's server that has not been imported, and may list disabled clients`,
      Exit.failure,
      WAYS_OUT,
    );
  }
  for (const problem of problems) log("WARNING", `${problem}; using the other copy`);
  const saved = savedRoster(store, state, configs);
  const records = saved.records.map(
    (record: ClientRecord, index: number): ClientRecord =>
      resumed(configs[index] as ClientConfig, record, now),
  );
  if (state) {
    auditChanges(state.records, saved.records, "a change of the files while we were down");
    for (const [index, { name, enabled }] of records.entries()) {
      if (enabled || !saved.records[index]?.enabled) continue;
      const message = `disabled ${name}: its time ran out, and its last check had not succeeded`;
      audit({ event: "disabled", client: name, message });
    }
  }
  return { ...saved, records };
}

/** Saves the dump in `path`, or on stdin for "-", as our state. */
export function importFile(store: Store, configs: ClientConfig[], path: string): ClientRecord[] {
  const { state, problems } = store.read(true);
  const known = new Set(state?.records.map(({ name }: ClientRecord): string => name));
  let imported: Imported;
  try {
    const text = decodeText(readLimited(path === "-" ? 0 : path, MAX_LENGTH));
    imported = importDump(text, configs, savedRoster(store, state, configs), known);
  } catch (error) {
    throw new Fatal(`cannot import ${path}: ${causeOf(error)}`, Exit.usage);
  }
  store.predecessor = predecessorIn(store.path);
  store.write((): Roster => imported);
  for (const problem of state ? [] : problems) log("WARNING", `${problem}; it is replaced`);
  for (const warning of imported.warnings) log("WARNING", warning);
  return imported.records;
}
