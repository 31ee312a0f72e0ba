/** Where a secret came from. */
export interface Source {
  /** For people. */
  label: string;
  /** By `trailOf`: a server's, or those of the servers whose shares made it. A plugin has none. */
  addresses?: string[];
  /** The one volume that it is meant for, as with a Clevis binding. */
  volume?: string;
}

export type Deliver = (source: Source, secret: Buffer) => void;

/** "a", "a and b", "a, b and c", and after four of them a count. */
export function listOf(labels: string[]): string {
  const shown =
    labels.length > 5 ? [...labels.slice(0, 4), `${labels.length - 4} more`] : [...labels];
  const last = shown.pop() ?? "";
  return shown.length > 0 ? `${shown.join(", ")} and ${last}` : last;
}
