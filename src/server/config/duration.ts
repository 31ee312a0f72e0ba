/** The two ways to write a time span in clients.conf. All results are in milliseconds. */

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
const WEEK = 7 * DAY;
/** Mandos counts a month as 4 weeks and a year as 52. */
const MONTH = 4 * WEEK;
const YEAR = 52 * WEEK;
/** Keeps every date that we compute within four digits of years. */
export const LONGEST_DURATION = 5000 * YEAR;

/** RFC 3339 appendix A, except that any field may be left out. */
const RFC_3339 =
  /^P(?!$)(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?(?:T(?!$)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?$/;
const RFC_3339_UNITS: number[] = [YEAR, MONTH, WEEK, DAY, HOUR, MINUTE, SECOND];
const SUFFIXES: Record<string, number> = { S: SECOND, M: MINUTE, H: HOUR, D: DAY, W: WEEK };

export function parseDuration(text: string): number {
  const upper = text.trim().toUpperCase();
  const fields = RFC_3339.exec(upper);
  let total = 0;
  if (fields) {
    for (const [index, unit] of RFC_3339_UNITS.entries())
      total += Number(fields[index + 1] ?? 0) * unit;
  } else if (upper !== "") {
    for (const word of upper.split(/\s+/)) {
      const [, count, suffix = ""] = /^\+?(\d+)([SMHDW])$/.exec(word) ?? [];
      if (!count) throw new Error('it must be a duration such as PT5M30S or "5m 30s"');
      total += Number(count) * (SUFFIXES[suffix] ?? 0);
    }
  }
  if (total > LONGEST_DURATION) throw new Error("it is longer than 5000 years");
  return total;
}
