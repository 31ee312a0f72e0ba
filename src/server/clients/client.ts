/** One enrolled client while the server runs: its checks, its deadline and its approvals. */
import { Bell } from "../../base/wait";
import type { ClientConfig, Tunables } from "../config/clients";
import { log } from "../log";
import { type ClientRecord, checkedOk, disabled, tunable } from "../state/record";
import { Alarm } from "./alarm";
import { type Check, type Outcome, startCheck } from "./checker";

/** An interval of zero would otherwise start checkers without a pause. */
const SHORTEST_INTERVAL_MS = 100;

/** All that others can see of a client at one moment. */
export interface View {
  config: ClientConfig;
  record: ClientRecord;
  checkerRunning: boolean;
  approvalPending: boolean;
}

/** The reasons are those of the D-Bus signal `Rejected`. */
export type Refusal = "Disabled" | "Denied" | "Approval timed out";

export type ClientEvent =
  | { type: "added" | "removed" | "gotSecret" }
  | { type: "changed"; before: View }
  | { type: "checkerStarted"; command: string }
  | ({ type: "checkerCompleted"; command: string } & Outcome)
  | { type: "needApproval"; delay: number; byDefault: boolean }
  | { type: "rejected"; reason: Refusal };

export type Edit = (record: ClientRecord, now: number) => ClientRecord;

export interface Keeper {
  /** Saves an edit and applies it. It is applied also when it cannot be saved. */
  impose(client: Client, edit: Edit): Promise<unknown>;
  tell(client: Client, event: ClientEvent): void;
}

export class Client {
  readonly #keeper: Keeper;
  readonly #nextCheck = new Alarm();
  readonly #deadline = new Alarm();
  readonly #approvalEnd = new Alarm();
  readonly #changed = new Bell();
  #view: View;
  #check: Check | undefined;
  #approval: boolean | undefined;
  #waiting = 0;

  constructor(
    config: ClientConfig,
    record: ClientRecord,
    readonly objectPath: string,
    keeper: Keeper,
  ) {
    this.#keeper = keeper;
    this.#view = { config, record, checkerRunning: false, approvalPending: false };
    this.#setDeadline();
    if (record.enabled) this.#planCheck(this.#someTimeSoon());
  }

  get view(): View {
    return this.#view;
  }

  get config(): ClientConfig {
    return this.#view.config;
  }

  get record(): ClientRecord {
    return this.#view.record;
  }

  get name(): string {
    return this.config.name;
  }

  get<Key extends keyof Tunables>(key: Key): Tunables[Key] {
    return tunable(this.config, this.record, key);
  }

  /** For the registry, once the record has been saved. */
  apply(config: ClientConfig, record: ClientRecord): void {
    const before = this.record;
    const interval = this.get("interval");
    this.#show({ config, record });
    if (record.expires !== before.expires) this.#setDeadline();
    if (record.enabled && !before.enabled) this.#planCheck(0);
    else if (record.enabled && this.get("interval") !== interval) {
      this.#planCheck(this.#someTimeSoon());
    }
    if (before.enabled && !record.enabled) {
      this.#nextCheck.clear();
      this.stopChecker();
    }
    this.#changed.ring();
  }

  #show(change: Partial<View>): void {
    const before = this.#view;
    this.#view = { ...before, ...change };
    this.#keeper.tell(this, { type: "changed", before });
  }

  #setDeadline(): void {
    const { expires } = this.record;
    this.#deadline.clear();
    if (expires === null) return;
    this.#deadline.set(expires - Date.now(), async (): Promise<void> => {
      // A check that succeeded just now may still be waiting to be saved.
      await this.#keeper.impose(
        this,
        (record: ClientRecord): ClientRecord =>
          record.expires === expires ? disabled(record) : record,
      );
      if (!this.record.enabled) log("WARNING", `disabled ${this.name}: no check succeeded in time`);
    });
  }

  /** Spreads out the checks of many clients, and leaves time for a second try before the deadline. */
  #someTimeSoon(): number {
    const left = (this.record.expires ?? 0) - Date.now();
    return Math.random() * Math.min(this.get("interval"), left / 2);
  }

  #planCheck(ms: number): void {
    this.#nextCheck.set(ms, (): void => {
      this.#planCheck(Math.max(this.get("interval"), SHORTEST_INTERVAL_MS));
      this.startChecker();
    });
  }

  /** Does nothing while one is running. */
  startChecker(): void {
    if (this.#check) return;
    const check = startCheck(this);
    const { command } = check;
    this.#check = check;
    this.#show({ checkerRunning: true });
    log("DEBUG", `checking ${this.name} with: ${command}`);
    this.#keeper.tell(this, { type: "checkerStarted", command });
    void check.outcome.then(async (outcome: Outcome): Promise<void> => {
      if (this.#check !== check) return;
      const { status } = outcome;
      this.#check = undefined;
      this.#show({ checkerRunning: false });
      const failed = (record: ClientRecord): ClientRecord =>
        record.lastCheckerStatus === status ? record : { ...record, lastCheckerStatus: status };
      await this.#keeper.impose(this, status === 0 ? checkedOk : failed);
      log(
        "INFO",
        `the check of ${this.name} ${status === 0 ? "succeeded" : `failed with status ${status}`}`,
      );
      this.#keeper.tell(this, { type: "checkerCompleted", command, ...outcome });
    });
  }

  stopChecker(): void {
    if (!this.#check) return;
    this.#check.kill();
    this.#check = undefined;
    this.#show({ checkerRunning: false });
  }

  /** Decides for those who wait, and for those who ask within `approval_duration`. */
  approve(isApproved: boolean): void {
    this.#approval = isApproved;
    this.#changed.ring();
    this.#approvalEnd.set(this.get("approvalDuration"), (): void => {
      this.#approval = undefined;
    });
  }

  /** Resolves to a refusal, or to nothing when the secret may go out or `hangUp` has aborted. */
  async decide(hangUp: AbortSignal): Promise<Refusal | undefined> {
    const delay = this.get("approvalDelay");
    const isOpen = (): boolean => this.record.enabled && this.#approval === undefined;
    if (isOpen() && delay > 0) {
      await this.#keeper.impose(
        this,
        (record: ClientRecord, now: number): ClientRecord => ({
          ...record,
          lastApprovalRequest: now,
        }),
      );
      const end = performance.now() + delay;
      this.#waiting++;
      this.#show({ approvalPending: true });
      log("WARNING", `${this.name} is waiting for approval`);
      this.#keeper.tell(this, {
        type: "needApproval",
        delay,
        byDefault: this.get("approvedByDefault"),
      });
      while (isOpen() && !hangUp.aborted && performance.now() < end) {
        await this.#changed.wait(hangUp, end - performance.now());
      }
      this.#show({ approvalPending: --this.#waiting > 0 });
    }
    if (hangUp.aborted) return undefined;
    if (!this.record.enabled) return "Disabled";
    if (this.#approval !== undefined) return this.#approval ? undefined : "Denied";
    return this.get("approvedByDefault") ? undefined : "Approval timed out";
  }
}
