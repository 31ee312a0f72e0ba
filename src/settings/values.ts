/** Parsers for the values of flags and settings. Each throws an error that names the cause. */
import { isLinkName } from "../linux/address";

/** About 23 days, which keeps every timer in range. */
const MAX_SECONDS = 2_000_000;

export function parseSeconds(text: string): number {
  const seconds = /^\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text.trim())
    ? Number(text)
    : Number.NaN;
  if (!(seconds <= MAX_SECONDS))
    throw new Error(`it must be a number of seconds from 0 to ${MAX_SECONDS}`);
  return seconds;
}

export function parseCount(text: string): number {
  if (!/^\d{1,9}$/.test(text.trim())) throw new Error("it must be a whole number");
  return Number(text);
}

export function parseSwitch(text: string): boolean {
  if (/^(yes|true|on|1)$/i.test(text)) return true;
  if (/^(no|false|off|0)$/i.test(text)) return false;
  throw new Error("it must be yes or no");
}

export function parsePath(text: string): string {
  if (text === "") throw new Error("it is empty");
  return text;
}

function linkName(name: string): string {
  if (!isLinkName(name)) throw new Error(`"${name}" is not an interface name`);
  return name;
}

const words = (text: string): string[] =>
  text.split(/[\s,]+/).filter((word: string): boolean => word !== "");

export function parseLinkNames(text: string): string[] {
  return words(text).map(linkName);
}

/** What only a boot can show. docs/check.md says what each stands for. */
export const DOUBTS = ["lease", "address", "link", "hooks", "timeout", "volume", "loader"] as const;
export type DoubtKind = (typeof DOUBTS)[number];

export function parseDoubts(text: string): DoubtKind[] {
  return words(text).map((word: string): DoubtKind => {
    const kind = DOUBTS.find((known: DoubtKind): boolean => known === word.toLowerCase());
    if (!kind) throw new Error(`"${word}" is not one of ${DOUBTS.join(", ")}`);
    return kind;
  });
}

export function parseDevice(text: string): string {
  const [, tag, value = ""] = /^((?:PART)?(?:UUID|LABEL))\s*=\s*(.+)$/i.exec(text) ?? [];
  if (tag) return `${tag.toUpperCase()}=${value.replace(/^"(.*)"$/, "$1")}`;
  if (text.startsWith("/")) return text;
  if (/^[\w#+.:@-]+$/.test(text)) return `/dev/mapper/${text}`;
  throw new Error(
    "it must be a path, UUID=, LABEL=, PARTUUID=, PARTLABEL= or a name in /dev/mapper",
  );
}

/** The stock hooks are shell scripts, so their words are held to a plain alphabet. */
function stackedLink(text: string, shape: RegExp, usage: string): string {
  const line = words(text).join(" ");
  if (!shape.test(line)) throw new Error(`it must be ${usage}`);
  return line;
}

const NAME = "\\w[\\w.-]{0,14}";

export function parseBond(text: string): string {
  const shape = new RegExp(`^${NAME}( ${NAME})+( \\w+=[\\w.+:-]+)*$`);
  return stackedLink(text, shape, "NAME MEMBER... [OPTION=VALUE...]");
}

export function parseVlan(text: string): string {
  const line = stackedLink(text, new RegExp(`^${NAME} ${NAME} \\d{1,4}$`), "NAME PARENT ID");
  const id = Number(line.split(" ")[2]);
  if (id < 1 || id > 4094) throw new Error("the VLAN ID must be from 1 to 4094");
  return line;
}

export function parseBridge(text: string): string {
  return stackedLink(text, new RegExp(`^${NAME}( ${NAME})+$`), "NAME PORT...");
}

/** They keep their values from one image to the next, and from the boot to the running system. */
const STEADY_PCRS: number[] = [0, 1, 2, 3, 5, 6, 7, 14];

export function parsePcrs(text: string): number[] {
  if (/^\s*(none)?\s*$/i.test(text)) return [];
  const numbers = words(text.replaceAll("+", " ")).map((word: string): number => {
    if (!/^\d{1,2}$/.test(word)) throw new Error("it must be numbers of PCRs, such as 7, or none");
    if (STEADY_PCRS.includes(Number(word))) return Number(word);
    throw new Error(
      `a boot would not find PCR ${word} as it is now; use any of ${STEADY_PCRS.join(", ")}`,
    );
  });
  if (numbers.length === 0) throw new Error("it must be numbers of PCRs, such as 7, or none");
  return [...new Set(numbers)].sort((a: number, b: number): number => a - b);
}
