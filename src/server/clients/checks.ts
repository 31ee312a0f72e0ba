/** One client's checks: when they are due, and what comes of them. */
import { audit, counts } from "../audit";
import { log } from "../log";
import { describeFailure, type Outcome } from "../program";
import { CheckerStatus, type ClientRecord, checkedOk, isWell, postponed } from "../state/record";
import { Alarm } from "./alarm";
import type { Job } from "./check-queue";
import { type Check, type Checked, startCheck } from "./checker";
import type { Keeper, View } from "./keeper";

/** An interval of zero would otherwise start checkers without a pause. */
const SHORTEST_INTERVAL_MS = 100;
/** A shorter wait for a turn is not worth moving a deadline for. */
const NOTABLE_WAIT_MS = 1000;
const LEAST_PATIENCE_MS = 60_000;

export class Checks<Client extends Checked & { show(change: Partial<View>): void }> implements Job {
  readonly #client: Client;
  readonly #keeper: Keeper<Client>;
  readonly #next = new Alarm();
  #check: Check | undefined;
  #hasComplained = false;
  #onEnd: ((outcome: Outcome | undefined) => void) | undefined;

  constructor(client: Client, keeper: Keeper<Client>) {
    this.#client = client;
    this.#keeper = keeper;
  }

  get isRunning(): boolean {
    return this.#check !== undefined;
  }

  /** Only one that is still running when the next is due can be taken to hang. */
  get patienceMs(): number {
    return Math.max(this.#client.get("interval"), LEAST_PATIENCE_MS);
  }

  /** A check is due, and waits for its turn. */
  get isWaiting(): boolean {
    return this.#keeper.queue.isWaiting(this);
  }

  /** The first check comes after `ms`, and then one every interval. */
  plan(ms: number): void {
    this.#hasComplained = false;
    const repeat = (): void => {
      this.#next.set(Math.max(this.#client.get("interval"), SHORTEST_INTERVAL_MS), repeat);
      const isPassing = this.#client.record.lastCheckerStatus === CheckerStatus.ok;
      if (!this.#check && !this.isWaiting)
        this.#keeper.queue.add(this, isPassing ? "passing" : "other");
    };
    this.#next.set(ms, repeat);
  }

  cancel(): void {
    this.#next.clear();
    this.stop();
  }

  /** Starts one unless one is running. Resolves to undefined if that is stopped. */
  now(): Promise<Outcome | undefined> {
    if (!this.#check) this.#keeper.queue.add(this, "asked");
    const { promise, resolve } = Promise.withResolvers<Outcome | undefined>();
    const earlier = this.#onEnd;
    this.#onEnd = (outcome: Outcome | undefined): void => {
      earlier?.(outcome);
      resolve(outcome);
    };
    return promise;
  }

  stop(): void {
    this.#check?.kill();
    this.#end(undefined);
  }

  evict(): void {
    log("WARNING", `ending the checker of ${this.#client.name}, which hangs while others wait`);
    this.#check?.kill();
  }

  start(waitedMs: number): void {
    const client = this.#client;
    // Our own backlog must not use up the time of a client that is well.
    if (waitedMs > NOTABLE_WAIT_MS && isWell(client.record))
      this.#keeper.observe(
        client,
        (record: ClientRecord): ClientRecord => postponed(record, waitedMs),
      );
    const check = startCheck(client);
    const { command } = check;
    this.#check = check;
    client.show({ checkerRunning: true });
    log("DEBUG", `checking ${client.name} with: ${command}`);
    this.#keeper.tell(client, { type: "checkerStarted", command });
    void check.outcome.then(async (outcome: Outcome): Promise<void> => {
      if (this.#check !== check) return;
      this.#end(outcome);
      await this.#record(outcome);
      this.#report(outcome);
      this.#keeper.tell(client, { type: "checkerCompleted", command, ...outcome });
    });
  }

  #end(outcome: Outcome | undefined): void {
    const wasRunning = this.isRunning;
    this.#check = undefined;
    this.#keeper.queue.remove(this);
    if (wasRunning) this.#client.show({ checkerRunning: false });
    this.#onEnd?.(outcome);
    this.#onEnd = undefined;
  }

  /** A client that is well gets a whole timeout at a start, so only a change must reach the disk. */
  async #record({ status }: Outcome): Promise<void> {
    const client = this.#client;
    const edit =
      status === 0
        ? checkedOk
        : (record: ClientRecord): ClientRecord => ({ ...record, lastCheckerStatus: status });
    if (isWell(client.record) === (status === 0)) this.#keeper.observe(client, edit);
    else await this.#keeper.impose(client, edit);
  }

  #report(outcome: Outcome): void {
    const { name } = this.#client;
    const hasFailed = outcome.status !== 0;
    counts[hasFailed ? "checksFailed" : "checksPassed"]++;
    const message = `the check of ${name} ${hasFailed ? describeFailure(outcome) : "succeeded"}`;
    if (hasFailed && !this.#hasComplained)
      audit({ event: "checker-failed", client: name, message });
    else log("INFO", message, this.#hasComplained && !hasFailed ? "WARNING" : "INFO");
    this.#hasComplained = hasFailed;
  }
}
