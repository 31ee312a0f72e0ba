import { LONGEST_TIMER_MS } from "../../base/wait";

/** One timer that can be set anew, for any length of time. Setting the date does not move it. */
export class Alarm {
  #timer: Timer | undefined;

  set(ms: number, ring: () => void): void {
    this.clear();
    const rest = ms - LONGEST_TIMER_MS;
    this.#timer =
      rest > 0
        ? setTimeout((): void => this.set(rest, ring), LONGEST_TIMER_MS)
        : setTimeout(ring, Math.max(ms, 0));
  }

  clear(): void {
    clearTimeout(this.#timer);
  }
}
