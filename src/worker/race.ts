/** Tries every candidate side by side, and the other ways to each one that does not get through. */
import { type Candidate, keyOf, Stage } from "./candidate";
import { NO_ROUTE } from "./failure";
import { type Attempt, type AttemptResult, type Course, Runner, type Verdict } from "./runner";

/** Spares a server that has served us the attempts at its other addresses. */
export function onceEach(attempt: Attempt): Attempt {
  const served = new Set<string>();
  return async (
    candidate: Candidate,
    onStage: (stage: number) => void,
    signal: AbortSignal,
  ): Promise<AttemptResult> => {
    const { name, port, link } = candidate;
    const server = `${port} ${link} ${name}`;
    if (served.has(server)) return { state: "served", endedAt: performance.now() };
    const result = await attempt(candidate, onStage, signal);
    if (result.state === "served") served.add(server);
    return result;
  };
}

export interface Officials {
  attempt: Attempt;
  detoursOf(candidate: Candidate, isSilent: boolean): Candidate[];
  setbackMs(candidate: Candidate): number;
  report(candidate: Candidate, verdict: Verdict): void;
}

interface Entry {
  runner: Runner;
  holders: number;
  /** False while it is only a detour. Nobody needs to hear that one of those leads nowhere. */
  isReported: boolean;
  /** The verdict that was last passed on. */
  told?: Verdict;
  /** Undefined while it needs none. */
  detours?: Entry[];
}

/** The entry's detours, and theirs. */
function behind({ detours = [] }: Entry): Runner[] {
  return detours.flatMap((detour: Entry): Runner[] => [detour.runner, ...behind(detour)]);
}

export class Race {
  readonly #officials: Officials;
  readonly #course: Course;
  readonly #entries = new Map<string, Entry>();
  #areLinksComing = false;
  #isOver = false;

  constructor(officials: Officials, retryMs: number, wanted: boolean) {
    this.#officials = officials;
    this.#course = {
      attempt: officials.attempt,
      retryMs,
      wanted,
      stalled: ({ candidate }: Runner): void => this.#setDetours(this.#find(candidate), true),
      judged: ({ candidate, isCutOff }: Runner): void => {
        this.#setDetours(this.#find(candidate), isCutOff);
        for (const entry of this.#entries.values()) this.#tellIfUnreachable(entry);
      },
    };
  }

  /** While no secret is wanted, no new attempt starts. */
  want(wanted: boolean): void {
    this.#course.wanted = wanted;
    for (const { runner } of this.#entries.values()) runner.wake();
  }

  stop(): void {
    this.#isOver = true;
    for (const { runner } of this.#entries.values()) runner.stop();
    this.#entries.clear();
  }

  /** A candidate is tried until all who hold it have released it. */
  hold(candidate: Candidate, delayMs: number): void {
    if (this.#isOver) return;
    const entry = this.#enter(candidate, delayMs);
    if (entry.isReported) return;
    entry.isReported = true;
    if (!entry.runner.verdict)
      this.#officials.report(candidate, {
        state: "found",
        detail: "",
        startedAt: performance.now(),
      });
    this.#tellIfUnreachable(entry);
  }

  release(candidate: Candidate): void {
    const entry = this.#find(candidate);
    if (!entry || --entry.holders > 0) return;
    this.#entries.delete(keyOf(candidate));
    entry.runner.stop();
    for (const { runner } of entry.detours ?? []) this.release(runner.candidate);
  }

  /** How far it has come by its best way. One whose first turn is still to come is connecting. */
  progress(candidate: Candidate): number {
    const stageOf = ({ stage, verdict }: Runner): number =>
      verdict ? stage : Math.max(stage, Stage.connecting);
    return Math.max(Stage.idle, ...this.#ways(candidate).map(stageOf));
  }

  /** Whether the latest attempt by some way has found a server there. */
  isReached(candidate: Candidate): boolean {
    return this.#ways(candidate).some(
      ({ verdict, isCutOff }: Runner): boolean => !!verdict && !isCutOff,
    );
  }

  /** It was announced again. */
  nudge(candidate: Candidate): void {
    for (const runner of this.#ways(candidate)) runner.hurry();
  }

  /** The routing table may lead to it now. */
  routeFreed(address: string): void {
    for (const { runner } of this.#entries.values())
      if (runner.candidate.address === address && !runner.candidate.isDirect) runner.hurry();
  }

  /** While links are still coming up, it is too early to call a server unreachable. */
  linksChanged(areComing: boolean): void {
    this.#areLinksComing = areComing;
    for (const entry of [...this.#entries.values()]) {
      if (entry.detours) this.#setDetours(this.#find(entry.runner.candidate), true);
      entry.runner.startOver();
    }
  }

  #find(candidate: Candidate): Entry | undefined {
    return this.#entries.get(keyOf(candidate));
  }

  #ways(candidate: Candidate): Runner[] {
    const entry = this.#find(candidate);
    return entry ? [entry.runner, ...behind(entry)] : [];
  }

  #enter(candidate: Candidate, delayMs: number): Entry {
    let entry = this.#find(candidate);
    if (!entry) {
      const delay = delayMs + this.#officials.setbackMs(candidate);
      entry = { runner: new Runner(candidate, delay, this.#course), holders: 0, isReported: false };
      this.#entries.set(keyOf(candidate), entry);
      void entry.runner.run();
    }
    entry.holders++;
    return entry;
  }

  #setDetours(entry: Entry | undefined, areNeeded: boolean): void {
    if (!entry) return;
    const old = entry.detours ?? [];
    const wanted = areNeeded
      ? this.#officials.detoursOf(entry.runner.candidate, entry.runner.isSilent)
      : [];
    const detours = wanted.map((detour: Candidate): Entry => this.#enter(detour, 0));
    for (const detour of old) {
      const { candidate } = detour.runner;
      // A connection may be waiting for an approval, and can outlive a short flap.
      const isBusy = this.progress(candidate) > Stage.connecting;
      if (isBusy && !detours.includes(detour)) detours.push(detour);
      else this.release(candidate);
    }
    entry.detours = areNeeded || detours.length > 0 ? detours : undefined;
  }

  /** Only once every other way has failed too. */
  #tellIfUnreachable(entry: Entry): void {
    const { candidate, verdict } = entry.runner;
    if (!verdict || verdict === entry.told || !entry.isReported || this.#areLinksComing) return;
    const verdicts = this.#ways(candidate).map((way: Runner): Verdict | undefined => way.verdict);
    if (verdicts.some((one?: Verdict): boolean => one?.state !== "unreachable")) return;
    entry.told = verdict;
    // A way that has no route knows least about the server.
    const telling = verdicts.find((one?: Verdict): boolean => one?.detail !== NO_ROUTE);
    this.#officials.report(candidate, telling ?? verdict);
  }
}
