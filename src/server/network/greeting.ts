/** The line that a client sends before TLS starts. Its first word is the protocol version. */

export const MAX_GREETING_LENGTH = 256;

/** Returns the length of the line, or nothing while it is incomplete. Throws on a bad one. */
export function parseGreeting(bytes: Buffer): number | undefined {
  const end = bytes.subarray(0, MAX_GREETING_LENGTH).indexOf(0x0a);
  if (end < 0 && bytes.length < MAX_GREETING_LENGTH) return undefined;
  if (end < 0) throw new Error(`its version line is longer than ${MAX_GREETING_LENGTH} bytes`);
  if (/^\s*1(\s|$)/.test(bytes.toString("latin1", 0, end))) return end + 1;
  throw new Error("it does not speak version 1 of the Mandos protocol");
}
