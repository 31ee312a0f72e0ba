import { checked, libc } from "./libc";

/** CLOCK_MONOTONIC itself. The runtime's clocks count from the start of the process. */
export function monotonicMicroseconds(): number {
  const CLOCK_MONOTONIC = 1;
  const time = Buffer.alloc(16);
  checked(libc.clock_gettime(CLOCK_MONOTONIC, time));
  return Number(time.readBigInt64LE(0)) * 1e6 + Number(time.readBigInt64LE(8)) / 1e3;
}
