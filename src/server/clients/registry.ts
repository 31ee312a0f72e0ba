/** All clients, and the one way to change them: saved first, applied second. */
import { causeOf } from "../../base/errors";
import type { ClientConfig } from "../config/clients";
import { log } from "../log";
import { type ClientRecord, disabled, merged } from "../state/record";
import type { Store } from "../state/store";
import { Alarm } from "./alarm";
import { Client, type ClientEvent, type Edit, type Keeper } from "./client";

const RETRY_MS = 5000;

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

export class Registry implements Keeper {
  readonly #store: Store;
  readonly #retry = new Alarm();
  /** With those that were removed at run time, which must stay so. */
  #byName = new Map<string, Client>();
  readonly #byPath = new Map<string, Client>();
  #byKey = new Map<string, Client>();
  #queue: Change[] = [];
  #problem: string | undefined;
  observer: Observer | undefined;

  /** Takes one record for each of `configs`. */
  constructor(store: Store, configs: ClientConfig[], records: ClientRecord[]) {
    this.#store = store;
    this.#install(configs, records);
  }

  list(): Client[] {
    return [...this.#byName.values()].filter(({ record }: Client): boolean => !record.removed);
  }

  withKey(keyId: string): Client | undefined {
    const client = this.#byKey.get(keyId);
    return client?.record.removed ? undefined : client;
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

  reload(configs: ClientConfig[]): void {
    this.flush();
    const now = Date.now();
    const records = configs.map(
      (config: ClientConfig): ClientRecord =>
        merged(config, this.#byName.get(config.name)?.record, now),
    );
    this.#install(configs, records);
  }

  /** All changes of one turn of the event loop share a write, which is what makes a crowd cheap. */
  #enqueue(client: Client, edit: Edit, isImposed: boolean): Promise<string | undefined> {
    return new Promise((done: Change["done"]): void => {
      if (this.#queue.push({ client, edit, isImposed, done }) === 1)
        setImmediate((): void => this.flush());
    });
  }

  flush(): void {
    const changes = this.#queue.splice(0);
    // One that a reload has dropped may still have a connection or a checker under way.
    const valid = changes.filter(
      ({ client }: Change): boolean => this.#byName.get(client.name) === client,
    );
    const now = Date.now();
    let drafts = draft(valid, now);
    const problem = drafts.size > 0 ? this.#save(drafts) : undefined;
    if (problem)
      drafts = draft(
        valid.filter(({ isImposed }: Change): boolean => isImposed),
        now,
      );
    for (const [client, record] of drafts) {
      if (problem && client.record.enabled && !record.enabled) this.#markDisabled(client.name);
      const isLeaving = record.removed && !client.record.removed;
      client.apply(client.config, record);
      if (isLeaving) this.#dismiss(client);
    }
    for (const { done } of changes) done(problem);
  }

  #save(drafts: Map<Client, ClientRecord>): string | undefined {
    const all = (): ClientRecord[] =>
      [...this.#byName.values()].map(
        (client: Client): ClientRecord => drafts.get(client) ?? client.record,
      );
    return this.#write(all, [...drafts.values()]);
  }

  #write(all: () => ClientRecord[], changed?: ClientRecord[]): string | undefined {
    let problem: string | undefined;
    try {
      this.#store.write(all, changed);
    } catch (error) {
      problem = causeOf(error);
    }
    if (problem !== this.#problem) {
      if (problem) log("ERROR", `${problem}; trying again every ${RETRY_MS / 1000} seconds`);
      else log("NOTICE", "the state is saved again");
    }
    this.#problem = problem;
    if (this.#store.isCurrent) this.#retry.clear();
    else this.#retry.set(RETRY_MS, (): void => void this.#save(new Map()));
    return problem;
  }

  #markDisabled(name: string): void {
    try {
      this.#store.markDisabled(name);
    } catch (error) {
      log(
        "CRITICAL",
        `cannot record that ${name} is disabled: ${causeOf(error)}; set "enabled = no" for it in clients.conf`,
      );
    }
  }

  #dismiss(client: Client): void {
    client.stopChecker();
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
  #install(configs: ClientConfig[], records: ClientRecord[]): void {
    this.#write((): ClientRecord[] => records);
    const names = new Set(configs.map(({ name }: ClientConfig): string => name));
    const earlier = this.#byName;
    for (const client of earlier.values()) {
      if (names.has(client.name)) continue;
      client.apply(client.config, disabled(client.record));
      this.#byPath.delete(client.objectPath);
      if (!client.record.removed) this.#dismiss(client);
    }
    this.#byName = new Map();
    this.#byKey = new Map();
    for (const [index, config] of configs.entries()) {
      const record = records[index] as ClientRecord;
      const known = earlier.get(config.name);
      const isArriving = (!known || known.record.removed) && !record.removed;
      const client = known ?? new Client(config, record, this.#freePath(config.name), this);
      known?.apply(config, record);
      this.#byName.set(config.name, client);
      this.#byPath.set(client.objectPath, client);
      if (!this.#byKey.has(config.keyId)) this.#byKey.set(config.keyId, client);
      if (isArriving) this.tell(client, { type: "added" });
    }
  }
}
