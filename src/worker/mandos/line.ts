/** Blobs are opened one at a time, since each may unpack to the limit. This decides whose is next. */
import type { Suspect } from "../../channel/orders";
import { keyOf, type Place } from "../../channel/status";

/** The others get this long to themselves after one strike, and four times as long after each more. */
const FIRST_SETBACK_MS = 3000;
const LONGEST_SETBACK_MS = 900_000;
const MAX_DISAPPOINTING = 1024;

interface Waiting {
  rank: number;
  start(): void;
}

export class Line {
  readonly #strikes = new Map<string, number>();
  /** Those whose last blob was of no use. */
  readonly #disappointing = new Set<string>();
  readonly #openedAt = performance.now();
  readonly #waiting: Waiting[] = [];
  #isBusy = false;

  constructor(suspects: Suspect[]) {
    for (const suspect of suspects) this.#strikes.set(keyOf(suspect), suspect.strikes);
  }

  /** How long a suspect must still wait: if it ends this worker too, all connections go with it. */
  setbackMs(place: Place): number {
    const strikes = this.#strikes.get(keyOf(place));
    if (!strikes) return 0;
    const setback = Math.min(FIRST_SETBACK_MS * 4 ** (strikes - 1), LONGEST_SETBACK_MS);
    return Math.max(this.#openedAt + setback - performance.now(), 0);
  }

  /** Runs `open` in its turn: suspects last, before them those who have disappointed us. */
  async take(place: Place, open: () => Promise<boolean>): Promise<boolean> {
    const key = keyOf(place);
    if (this.#isBusy) {
      const rank = 2 * (this.#strikes.get(key) ?? 0) + (this.#disappointing.has(key) ? 1 : 0);
      await new Promise<void>((start: () => void): void => {
        const behind = this.#waiting.findLastIndex((other: Waiting): boolean => other.rank <= rank);
        this.#waiting.splice(behind + 1, 0, { rank, start });
      });
    }
    this.#isBusy = true;
    try {
      const isOfUse = await open();
      if (this.#disappointing.size >= MAX_DISAPPOINTING) this.#disappointing.clear();
      if (isOfUse) this.#disappointing.delete(key);
      else this.#disappointing.add(key);
      return isOfUse;
    } finally {
      // Handshakes and the supervisor's pings get their turn in between.
      setTimeout((): void => this.#next(), 1);
    }
  }

  #next(): void {
    const next = this.#waiting.shift();
    this.#isBusy = next !== undefined;
    next?.start();
  }
}
