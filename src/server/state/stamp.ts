/** Tells how far the date was set while the server was down, where that can be known. */
import { readIfPresent } from "../../base/files";
import { monotonicMicroseconds } from "../../linux/clock";

export interface Stamp {
  time: number;
  /** The kernel's boot ID, and the milliseconds since that boot. */
  boot: string;
  uptime: number;
}

const boot: string = readIfPresent("/proc/sys/kernel/random/boot_id")?.trim() ?? "";

export function stampNow(): Stamp {
  return { time: Date.now(), boot, uptime: Math.round(monotonicMicroseconds() / 1000) };
}

export function stepBetween(then: Stamp, now: Stamp): number {
  const passed = now.time - then.time;
  const isSameBoot = now.boot !== "" && now.boot === then.boot && now.uptime >= then.uptime;
  // After a reboot, a date that is ahead looks just like a long outage.
  return isSameBoot ? passed - (now.uptime - then.uptime) : Math.min(passed, 0);
}
