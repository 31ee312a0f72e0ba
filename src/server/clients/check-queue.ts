/** Decides when checkers may start, so that however many are due, secrets are not held up. */
import { Alarm } from "./alarm";

const MAX_RUNNING = 128;
/** Kept for clients whose last check succeeded, however many others are down. */
const RESERVED = 32;
/** A checker needs the CPU when it starts. Later on it mostly waits for the network. */
const [MAX_STARTING, STARTING_MS] = [8, 200];
/** After each start, the server gets this many times as long for its other work. */
const REST_FACTOR = 3;

export type Lane = "asked" | "passing" | "other";

export interface Job {
  /** When all places are taken, a checker that has run this long gives up its own. */
  readonly patienceMs: number;
  start(waitedMs: number): void;
  /** Ends the checker, which then leaves as any other does. */
  evict(): void;
}

export class CheckQueue {
  /** Each with the time that it came or started, oldest first. */
  readonly #lanes: Record<Lane, Map<Job, number>> = {
    asked: new Map(),
    passing: new Map(),
    other: new Map(),
  };
  readonly #running = new Map<Job, number>();
  readonly #alarm = new Alarm();
  #restUntil = 0;

  get running(): number {
    return this.#running.size;
  }

  get waiting(): number {
    const { asked, passing, other } = this.#lanes;
    return asked.size + passing.size + other.size;
  }

  isWaiting(job: Job): boolean {
    return Object.values(this.#lanes).some((lane: Map<Job, number>): boolean => lane.has(job));
  }

  add(job: Job, lane: Lane): void {
    this.remove(job);
    this.#lanes[lane].set(job, performance.now());
  }

  /** For one that waits, or has ended. */
  remove(job: Job): void {
    for (const lane of Object.values(this.#lanes)) lane.delete(job);
    this.#running.delete(job);
    this.#lookIn(0);
  }

  #lookIn(ms: number): void {
    this.#alarm.set(ms, (): void => this.#startNext());
  }

  /** One that a person asked for, or else the one that has waited longest and has a place. */
  #next(): [Job, since: number, places: number] | undefined {
    const [[asked], [passing], [other]] = [
      this.#lanes.asked,
      this.#lanes.passing,
      this.#lanes.other,
    ];
    const common = MAX_RUNNING - RESERVED;
    const isOthersTurn = other && this.running < common && other[1] < (passing?.[1] ?? 0);
    const first = asked ?? (isOthersTurn ? undefined : passing);
    return first ? [...first, MAX_RUNNING] : other && [...other, common];
  }

  #firstOverdue(): [Job, at: number] | [] {
    let first: [Job, number] | undefined;
    for (const [job, start] of this.#running)
      if (!first || start + job.patienceMs < first[1]) first = [job, start + job.patienceMs];
    return first ?? [];
  }

  #startNext(): void {
    const next = this.#next();
    if (!next) return;
    const [job, since, places] = next;
    const now = performance.now();
    const starts = [...this.#running.values()];
    const [overdue, overdueAt] = starts.length >= places ? this.#firstOverdue() : [];
    const due = Math.max(
      this.#restUntil,
      (starts.at(-MAX_STARTING) ?? -STARTING_MS) + STARTING_MS,
      overdueAt ?? 0,
    );
    if (due > now) {
      this.#lookIn(due - now);
    } else if (overdue) {
      overdue.evict();
      this.remove(overdue);
    } else {
      this.remove(job);
      this.#running.set(job, now);
      job.start(now - since);
      this.#restUntil = now + (performance.now() - now) * (1 + REST_FACTOR);
    }
  }
}
