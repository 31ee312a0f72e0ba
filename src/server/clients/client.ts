/** One enrolled client while the server runs: its checks, its deadline and its approvals. */
import { Bell } from "../../base/wait";
import { audit } from "../audit";
import type { ClientConfig, Tunables } from "../config/clients";
import { Throttle } from "../log";
import { type ClientRecord, disabled, isWell, tunable } from "../state/record";
import { Alarm } from "./alarm";
import { Checks } from "./checks";
import type { Keeper, Refusal, View } from "./keeper";

/** A few clients are checked at once after a start, and many over up to an interval. */
const SPREAD_MS_PER_CLIENT = 120;
const OVERDUE_RETRY_MS = 5000;

export class Client {
  readonly checks: Checks<Client>;
  /** The addresses of the connections that wait for an approval. */
  readonly waiting: string[] = [];
  readonly #keeper: Keeper<Client>;
  readonly #deadline = new Alarm();
  readonly #approvalEnd = new Alarm();
  readonly #changed = new Bell();
  #view: View;
  #approval: boolean | undefined;
  #throttle: Throttle | undefined;

  constructor(
    config: ClientConfig,
    record: ClientRecord,
    readonly objectPath: string,
    keeper: Keeper<Client>,
  ) {
    this.#keeper = keeper;
    this.#view = { config, record, checkerRunning: false, approvalPending: false };
    this.checks = new Checks<Client>(this, keeper);
    this.#setDeadline();
    if (record.enabled) this.checks.plan(this.#someTimeSoon());
  }

  /** For the lines that whoever holds this key can cause without getting the secret. */
  get throttle(): Throttle {
    this.#throttle ??= new Throttle(
      (count: number): string => `${this.name} was refused or kept waiting ${count} more times`,
    );
    return this.#throttle;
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
    // An approval was for the machine that had the key then.
    if (config.keyId !== this.config.keyId) this.#approval = undefined;
    this.show({ config, record });
    if (record.expires !== before.expires) this.#setDeadline();
    if (record.enabled && !before.enabled) this.checks.plan(0);
    else if (record.enabled && this.get("interval") !== interval)
      this.checks.plan(this.#someTimeSoon());
    if (before.enabled && !record.enabled) this.checks.cancel();
    this.#changed.ring();
  }

  show(change: Partial<View>): void {
    const before = this.#view;
    this.#view = { ...before, ...change };
    this.#keeper.tell(this, { type: "changed", before });
  }

  #setDeadline(): void {
    const { expires } = this.record;
    this.#deadline.clear();
    if (expires !== null)
      this.#deadline.set(expires - Date.now(), (): void => void this.#expire(expires));
  }

  async #expire(expires: number): Promise<void> {
    if (this.checks.isWaiting && isWell(this.record)) {
      this.#deadline.set(OVERDUE_RETRY_MS, (): void => void this.#expire(expires));
      return;
    }
    const hung = this.checks.isRunning ? ", and its checker was still running" : "";
    let isDue = false;
    // The deadline may move yet: by a check that waits to be saved, or by a pause that just ended.
    await this.#keeper.impose(this, (record: ClientRecord): ClientRecord => {
      isDue = record.expires === expires;
      return isDue ? disabled(record) : record;
    });
    const message = `disabled ${this.name}: no check succeeded in time${hung}`;
    if (isDue) audit({ event: "disabled", client: this.name, message });
  }

  /** Spreads out the checks of many clients, and leaves time for a second try before the deadline. */
  #someTimeSoon(): number {
    const left = (this.record.expires ?? 0) - Date.now();
    const spread = this.#keeper.size * SPREAD_MS_PER_CLIENT;
    return Math.random() * Math.min(this.get("interval"), left / 2, spread);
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
  async decide(address: string, hangUp: AbortSignal): Promise<Refusal | undefined> {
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
      this.waiting.push(address);
      this.show({ approvalPending: true });
      const message = `${this.name} is waiting for approval, at ${address}`;
      audit({ event: "waiting", client: this.name, address, message }, this.throttle);
      this.#keeper.tell(this, {
        type: "needApproval",
        delay,
        byDefault: this.get("approvedByDefault"),
      });
      while (isOpen() && !hangUp.aborted && performance.now() < end) {
        await this.#changed.wait(hangUp, end - performance.now());
      }
      this.waiting.splice(this.waiting.indexOf(address), 1);
      this.show({ approvalPending: this.waiting.length > 0 });
    }
    if (hangUp.aborted) return undefined;
    if (!this.record.enabled) return "Disabled";
    if (this.#approval !== undefined) return this.#approval ? undefined : "Denied";
    return this.get("approvedByDefault") ? undefined : "Approval timed out";
  }
}
