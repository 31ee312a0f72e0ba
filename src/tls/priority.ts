/** From a priority string to the algorithms that a handshake may use. */
import { GROUPS, type Group } from "./groups";
import { readPriority } from "./priority-string";
import { SCHEMES, type Scheme } from "./schemes";
import { SUITES, type Suite } from "./suites";

export { DEFAULT_PRIORITY } from "./priority-string";

export interface Policy {
  suites: Suite[];
  groups: Group[];
  schemes: Scheme[];
  /** The TLS server's order of preference decides, not the client's. */
  serverPrecedence: boolean;
}

function named<T extends { name: string }>(names: string[], items: T[]): T[] {
  return names.flatMap((name: string): T[] => items.filter((one: T): boolean => one.name === name));
}

/** Throws as `readPriority` does. */
export function parsePriority(text: string): Policy {
  const { ciphers, groups, schemes, serverPrecedence } = readPriority(text);
  return {
    suites: named(ciphers, SUITES),
    groups: named(groups, GROUPS),
    schemes: named(schemes, SCHEMES),
    serverPrecedence,
  };
}
