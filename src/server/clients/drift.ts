/** Notices time that must not count against clients: steps of the date, and pauses of the server. */

export const BEAT_MS = 500;
/** Less than this is the clock's jitter. */
export const STEP_MS = 500;
const PAUSE_MS = 3 * BEAT_MS;

interface Reading {
  date: number;
  steady: number;
  work: number;
}

function readClocks(): Reading {
  const { user, system } = process.cpuUsage();
  return { date: Date.now(), steady: performance.now(), work: (user + system) / 1000 };
}

export class Drift {
  #last: Reading = readClocks();

  /** How far deadlines must move since the last call. Call it every `BEAT_MS` at least. */
  take(): number {
    const [last, now] = [this.#last, readClocks()];
    this.#last = now;
    const passed = now.steady - last.steady;
    const step = now.date - last.date - passed;
    // Long work of our own is no pause, or moving many deadlines would be the cause of the next.
    const idle = passed - (now.work - last.work);
    return (Math.abs(step) < STEP_MS ? 0 : step) + (idle < PAUSE_MS ? 0 : idle);
  }
}
