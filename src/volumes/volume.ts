/** What any encrypted volume can tell us. */

export interface Trial {
  /** "unknown" when the volume cannot tell a right key from a wrong one, as plain dm-crypt cannot. */
  verdict: "opens" | "rejected" | "unknown";
  /** The LUKS slot that opened. */
  slot?: number;
}

export interface Volume {
  name: string;
  /** The device or file with its LUKS header. Missing for other kinds of volume. */
  header?(signal: AbortSignal): Promise<string>;
  /** Tries a key without opening anything and without using up a try. */
  test(key: Buffer, signal: AbortSignal): Promise<Trial>;
}
