/** The settings that can change at run time, under their names in D-Bus and in mandos-ctl's dump. */
import type { Tunables } from "../config/clients";
import { LONGEST_DURATION } from "../config/duration";
import { checkTemplate } from "./command";

export interface TunableProperty {
  name: string;
  key: keyof Tunables;
  signature: "b" | "s" | "t";
  /** Throws an error that names the cause. */
  check(value: unknown): Tunables[keyof Tunables];
}

export function asInteger(value: unknown, least: number, most: number): number {
  const number = typeof value === "bigint" ? Number(value) : value;
  if (typeof number === "number" && Number.isInteger(number) && number >= least && number <= most) {
    return number;
  }
  throw new Error(`it must be a whole number from ${least} to ${most}`);
}

/** Some versions of mandos-ctl dump 0 and 1. */
export function asBoolean(value: unknown): boolean {
  if (typeof value === "boolean" || value === 0 || value === 1) return Boolean(value);
  throw new Error("it must be true or false");
}

export function asText(value: unknown): string {
  if (typeof value === "string" && !value.includes("\0")) return value;
  throw new Error("it must be text");
}

const asDuration = (value: unknown): number => asInteger(value, 0, LONGEST_DURATION);
const asTimeout = (value: unknown): number => asInteger(value, 1, LONGEST_DURATION);
const asChecker = (value: unknown): string => checkTemplate(asText(value));

export const TUNABLES: TunableProperty[] = [
  { name: "ApprovalDelay", key: "approvalDelay", signature: "t", check: asDuration },
  { name: "ApprovalDuration", key: "approvalDuration", signature: "t", check: asDuration },
  { name: "ApprovedByDefault", key: "approvedByDefault", signature: "b", check: asBoolean },
  { name: "Checker", key: "checker", signature: "s", check: asChecker },
  { name: "ExtendedTimeout", key: "extendedTimeout", signature: "t", check: asDuration },
  { name: "Host", key: "host", signature: "s", check: asText },
  { name: "Interval", key: "interval", signature: "t", check: asDuration },
  { name: "Timeout", key: "timeout", signature: "t", check: asTimeout },
];

/** UTC with microseconds and no zone, which is the one form that mandos-monitor can parse. */
export function formatTime(time: number | null): string {
  return time === null ? "" : new Date(time).toISOString().replace("Z", "000");
}
