/** Timers overflow beyond this. They run on the monotonic clock, so setting the date is harmless. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Wakes whoever is waiting now. A ring that nobody hears is lost, so check state before waiting. */
export class Bell {
  readonly #waiters = new Set<() => void>();

  ring(): void {
    for (const wake of [...this.#waiters]) wake();
  }

  /** Resolves on a ring, on an abort, or after `ms`. It never rejects. */
  wait(signal: AbortSignal, ms: number = Number.POSITIVE_INFINITY): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    return new Promise((resolve: () => void): void => {
      const wake = (): void => {
        clearTimeout(timer);
        signal.removeEventListener("abort", wake);
        this.#waiters.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, Math.min(Math.max(ms, 0), LONGEST_TIMER_MS));
      signal.addEventListener("abort", wake);
      this.#waiters.add(wake);
    });
  }
}

/** Resolves after `ms`, or at once on an abort. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  return new Bell().wait(signal, ms);
}

/** Tells whether `work` settled within `ms` and before an abort. The work itself goes on. */
export async function settles(
  work: Promise<unknown>,
  ms: number,
  signal: AbortSignal = new AbortController().signal,
): Promise<boolean> {
  const bell = new Bell();
  let settled = false;
  const finish = (): void => {
    settled = true;
    bell.ring();
  };
  work.then(finish, finish);
  await bell.wait(signal, ms);
  return settled;
}

/** Runs `action` on an abort, also on a past one. Returns a function that cancels this. */
export function onAbort(signal: AbortSignal, action: () => void): () => void {
  if (signal.aborted) action();
  else signal.addEventListener("abort", action, { once: true });
  return (): void => signal.removeEventListener("abort", action);
}
