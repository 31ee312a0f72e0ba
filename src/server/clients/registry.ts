/** All clients, and the one way to change them: saved first, applied second. */
import type { ClientConfig } from "../config/clients";
import { type ClientRecord, disabled, postponed } from "../state/record";
import { identityOf, type Roster, reconcile } from "../state/roster";
import type { Store } from "../state/store";
import { auditChanges, auditSettings } from "./changes";
import { CheckQueue } from "./check-queue";
import { Client } from "./client";
import { BEAT_MS, Drift } from "./drift";
import type { ClientEvent, Edit, Keeper } from "./keeper";
import { Saver } from "./saver";

/** How long what we only observe may stay unsaved. */
const OBSERVED_MS = 300_000;

export interface Observer {
  clientEvent(client: Client, event: ClientEvent): void;
  stranger(keyId: string, address: string): void;
}

interface Change {
  client: Client;
  edit: Edit;
  isImposed: boolean;
  /** Gets the reason when the change could not be saved. */
  done(problem: string | undefined): void;
}

function draft(changes: Change[], now: number): Map<Client, ClientRecord> {
  const drafts = new Map<Client, ClientRecord>();
  for (const { client, edit } of changes) {
    const record = edit(drafts.get(client) ?? client.record, now);
    if (record !== client.record) drafts.set(client, record);
  }
  return drafts;
}

export class Registry implements Keeper<Client> {
  readonly queue = new CheckQueue();
  readonly #saver: Saver;
  readonly #drift = new Drift();
  /** With those that were removed at run time, which must stay so. */
  #byName = new Map<string, Client>();
  readonly #byPath = new Map<string, Client>();
  #byKey = new Map<string, Client[]>();
  #retired: ClientRecord[] = [];
  #formerOwners = new Map<string, string>();
  #changes: Change[] = [];
  #hasObserved = false;
  size = 0;
  observer: Observer | undefined;

  /** The roster has one record for each of `configs`. */
  constructor(store: Store, configs: ClientConfig[], roster: Roster) {
    this.#saver = new Saver(store, (): Roster => this.#roster());
    this.#install(configs, roster);
    setInterval((): void => this.#keepTime(), BEAT_MS);
    setInterval((): void => this.saveAll(), OBSERVED_MS);
  }

  /** Why the state cannot be saved at present. */
  get problem(): string | undefined {
    return this.#saver.problem;
  }

  list(): Client[] {
    return [...this.#byName.values()].filter(({ record }: Client): boolean => !record.removed);
  }

  /** Also one that was removed. */
  named(name: string): Client | undefined {
    return this.#byName.get(name);
  }

  /** The one that is served. */
  withKey(keyId: string): Client | undefined {
    return this.#byKey.get(keyId)?.find(({ record }: Client): boolean => !record.removed);
  }

  /** For a key that has no section that is served: whose it was, if it was disabled or removed. */
  formerOwnerOf(keyId: string): string | undefined {
    return this.#byKey.get(keyId)?.[0]?.name ?? this.#formerOwners.get(keyId);
  }

  /** All sections with its key, those that were removed too. */
  kinOf(client: Client): Client[] {
    return this.#byKey.get(identityOf(client.config)) ?? [];
  }

  /** The other sections with the same key. */
  twinsOf(client: Client): Client[] {
    return this.kinOf(client).filter(
      (other: Client): boolean => other !== client && !other.record.removed,
    );
  }

  atPath(objectPath: string): Client | undefined {
    const client = this.#byPath.get(objectPath);
    return client?.record.removed ? undefined : client;
  }

  tell(client: Client, event: ClientEvent): void {
    this.observer?.clientEvent(client, event);
  }

  /** Applies an edit only if it can be saved. Resolves to the reason if it cannot. */
  propose(client: Client, edit: Edit): Promise<string | undefined> {
    return this.#enqueue(client, edit, false);
  }

  /** For disabling and for what we observe, which a failing disk must not hold back. */
  impose(client: Client, edit: Edit): Promise<string | undefined> {
    return this.#enqueue(client, edit, true);
  }

  observe(client: Client, edit: Edit): void {
    this.#keepTime();
    this.#hasObserved = true;
    client.apply(client.config, edit(client.record, Date.now()));
  }

  /** Returns the reason if the state cannot be saved. The files take effect all the same. */
  reload(configs: ClientConfig[], by: string): string | undefined {
    this.#flush();
    const before = this.#roster();
    const roster = reconcile(configs, before, Date.now());
    auditChanges(before.records, roster.records, by);
    for (const config of configs) {
      const known = this.named(config.name);
      if (known && !known.record.removed) auditSettings(known.config, config, by);
    }
    this.#install(configs, roster);
    return this.problem;
  }

  saveAll(): void {
    this.#flush();
    if (this.#hasObserved) this.#saver.write();
    this.#hasObserved = false;
  }

  #roster(drafts?: Map<Client, ClientRecord>): Roster {
    const records = [...this.#byName.values()].map(
      (client: Client): ClientRecord => drafts?.get(client) ?? client.record,
    );
    return { records, retired: this.#retired };
  }

  /** Deadlines are dates, so they move with the date. Nor does a pause of ours count. */
  #keepTime(): void {
    const drift = this.#drift.take();
    if (drift === 0) return;
    for (const client of this.#byName.values())
      if (client.record.enabled) client.apply(client.config, postponed(client.record, drift));
    this.#saver.write();
    // A slow disk must not look like the next pause.
    this.#drift.take();
  }

  /** All changes of one turn of the event loop share a write, which is what makes a crowd cheap. */
  #enqueue(client: Client, edit: Edit, isImposed: boolean): Promise<string | undefined> {
    return new Promise((done: Change["done"]): void => {
      if (this.#changes.push({ client, edit, isImposed, done }) === 1)
        setImmediate((): void => this.#flush());
    });
  }

  #flush(): void {
    this.#keepTime();
    const changes = this.#changes.splice(0);
    // One that a reload has dropped may still have a connection or a checker under way.
    const valid = changes.filter(
      ({ client }: Change): boolean => this.#byName.get(client.name) === client,
    );
    const now = Date.now();
    let drafts = draft(valid, now);
    const all = (): Roster => this.#roster(drafts);
    const problem = drafts.size > 0 ? this.#saver.write(all, [...drafts.values()]) : undefined;
    if (problem)
      drafts = draft(
        valid.filter(({ isImposed }: Change): boolean => isImposed),
        now,
      );
    for (const [client, record] of drafts) {
      const before = client.record;
      if (problem && before.enabled && !record.enabled) this.#saver.markDisabled(record);
      client.apply(client.config, record);
      if (record.removed && !before.removed) this.#dismiss(client);
      if (before.removed && !record.removed) this.tell(client, { type: "added" });
    }
    for (const { done } of changes) done(problem);
  }

  #dismiss(client: Client): void {
    client.checks.stop();
    this.tell(client, { type: "removed" });
  }

  /** Mandos's path where it has one, that is for names of letters, digits, ".", "-" and "_". */
  #freePath(name: string): string {
    const plain = `/clients/${name.replace(/\W/g, "_")}`;
    let path = plain;
    for (let count = this.#byPath.size; this.#byPath.has(path); count++) path = `${plain}_${count}`;
    return path;
  }

  /** clients.conf is durable itself, so it takes effect also when the state cannot be saved. */
  #install(configs: ClientConfig[], roster: Roster): void {
    this.#saver.write((): Roster => roster);
    this.#retired = roster.retired;
    this.#formerOwners = new Map();
    for (const { keyId, name, enabled } of roster.retired)
      if (!enabled) this.#formerOwners.set(keyId, name);
    this.size = configs.length;
    const names = new Set(configs.map(({ name }: ClientConfig): string => name));
    const earlier = this.#byName;
    for (const client of earlier.values()) {
      if (names.has(client.name)) continue;
      client.apply(client.config, disabled(client.record));
      this.#byPath.delete(client.objectPath);
      if (!client.record.removed) this.#dismiss(client);
    }
    this.#byName = new Map();
    for (const [index, config] of configs.entries()) {
      const record = roster.records[index] as ClientRecord;
      const known = earlier.get(config.name);
      const isArriving = (!known || known.record.removed) && !record.removed;
      const client = known ?? new Client(config, record, this.#freePath(config.name), this);
      known?.apply(config, record);
      this.#byName.set(config.name, client);
      this.#byPath.set(client.objectPath, client);
      if (isArriving) this.tell(client, { type: "added" });
    }
    this.#byKey = Map.groupBy(this.#byName.values(), ({ config }: Client): string =>
      identityOf(config),
    );
  }
}
