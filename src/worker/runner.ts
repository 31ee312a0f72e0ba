/** Tries one candidate again and again, at its own pace. */
import { Bell } from "../base/wait";
import type { ServerState } from "../channel/status";
import { type Candidate, Stage } from "./candidate";
import type { Failure } from "./failure";

/** However often a server is announced, it is not tried more often than this. */
const LEAST_GAP_MS = 500;
/** By then the kernel's second SYN has had its answer. */
const STALL_MS = 1300;
/** So many silences in a row are put down to lost packets, and tried again at once. */
const QUICK_RETRIES = 2;
/** What a change on the network may cure. */
const CUT_OFF: ServerState[] = ["unreachable", "handshake failed", "broke off"];

export interface AttemptResult extends Partial<Failure> {
  state: ServerState | "cancelled";
  /** When the connection ended. Time spent decrypting must not show in when we come back. */
  endedAt: number;
}

export type Attempt = (
  candidate: Candidate,
  onStage: (stage: number) => void,
  signal: AbortSignal,
) => Promise<AttemptResult>;

export interface Course {
  attempt: Attempt;
  retryMs: number;
  /** While no secret is wanted, no new attempt starts. */
  wanted: boolean;
  /** Its connection is slow to come. */
  stalled(runner: Runner): void;
  /** It has a new `verdict`. */
  judged(runner: Runner): void;
}

export interface Verdict {
  /** "waiting" from the end of the handshake on. */
  state: ServerState;
  detail: string;
  startedAt: number;
}

export class Runner {
  readonly candidate: Candidate;
  stage: number = Stage.idle;
  /** Of the latest attempt that has come to one. */
  verdict: Verdict | undefined;
  readonly #course: Course;
  readonly #bell = new Bell();
  readonly #stop = new AbortController();
  #attempt: AbortController | undefined;
  #startedAt = 0;
  #due: number;
  #silences = 0;
  /** There was a change on the network during the current attempt. */
  #wasNudged = false;

  constructor(candidate: Candidate, delayMs: number, course: Course) {
    this.candidate = candidate;
    this.#course = course;
    this.#due = performance.now() + delayMs;
  }

  get isCutOff(): boolean {
    return !!this.verdict && CUT_OFF.includes(this.verdict.state);
  }

  get isSilent(): boolean {
    return this.#silences > 0;
  }

  /** For when `wanted` has changed. */
  wake(): void {
    this.#bell.ring();
  }

  stop(): void {
    this.#stop.abort();
    this.#attempt?.abort();
  }

  /** For when it was announced again. */
  hurry(): void {
    if (this.stage !== Stage.idle) {
      this.#wasNudged = this.stage === Stage.connecting;
      // Answers to our own questions keep coming, and must not keep the first attempt from failing.
      if (this.isCutOff) this.#dropStaleAttempt();
    } else if (this.isCutOff) {
      this.#due = Math.min(this.#due, this.#startedAt + LEAST_GAP_MS);
      this.#bell.ring();
    }
  }

  /** For when a link has changed. */
  startOver(): void {
    // Its route may now be in the way of one that has just come.
    if (this.candidate.isDirect && this.stage === Stage.connecting) this.#attempt?.abort();
    this.#dropStaleAttempt();
    this.hurry();
  }

  /** The kernel's next SYN may be seconds away. */
  #dropStaleAttempt(): void {
    if (this.stage === Stage.connecting && performance.now() > this.#startedAt + STALL_MS)
      this.#attempt?.abort();
  }

  async run(): Promise<void> {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      const pause = this.#course.wanted ? this.#due - performance.now() : Number.POSITIVE_INFINITY;
      // Even with --retry 0, other servers and the supervisor must get their turn.
      if (pause <= 0) await this.#try();
      await this.#bell.wait(signal, pause);
    }
  }

  async #try(): Promise<void> {
    this.#attempt = new AbortController();
    this.#startedAt = performance.now();
    this.#wasNudged = false;
    this.stage = Stage.connecting;
    const stall = setTimeout((): void => {
      if (this.stage === Stage.connecting) this.#course.stalled(this);
    }, STALL_MS);
    const onStage = (stage: number): void => {
      this.stage = stage;
      if (stage === Stage.established) this.#judge("waiting", "");
    };
    const result = await this.#course.attempt(this.candidate, onStage, this.#attempt.signal);
    clearTimeout(stall);
    this.stage = Stage.idle;
    this.#due = this.#nextAfter(result);
    if (result.state !== "cancelled") this.#judge(result.state, result.detail ?? "");
    if (this.#wasNudged) this.hurry();
  }

  #nextAfter({ state, endedAt, isSilence }: AttemptResult): number {
    if (state === "cancelled") return endedAt;
    this.#silences = isSilence ? this.#silences + 1 : 0;
    if (!isSilence) return endedAt + this.#course.retryMs;
    // The wait for an answer was a pause already.
    const gap = this.#silences > QUICK_RETRIES ? this.#course.retryMs : 0;
    return this.#startedAt + Math.max(gap, LEAST_GAP_MS);
  }

  #judge(state: ServerState, detail: string): void {
    this.verdict = { state, detail, startedAt: this.#startedAt };
    if (!this.#stop.signal.aborted) this.#course.judged(this);
  }
}
