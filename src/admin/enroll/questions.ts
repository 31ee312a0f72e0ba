/** Asks a person on the terminal. Piped input gives one line for each answer. */
import { read } from "node:fs";
import { codeOf } from "../../base/errors";
import { writeAll } from "../../base/files";
import { onAbort, sleep } from "../../base/wait";
import { hideTyping, isTerminal } from "../../linux/terminal";
import { MAX_SECRET_LENGTH } from "../../openpgp/limits";

/** Latin-1 carries any bytes through unchanged. */
let pending = "";

export const isTyped = (): boolean => isTerminal(0);

/** A stream would read ahead, and take what is typed for ssh or cryptsetup. */
async function readSome(signal: AbortSignal): Promise<string> {
  const chunk = Buffer.alloc(65536);
  const { promise, resolve, reject } = Promise.withResolvers<number>();
  const forget = onAbort(signal, (): void => reject(signal.reason));
  read(0, chunk, 0, chunk.length, null, (error: Error | null, count: number): void =>
    error ? reject(error) : resolve(count),
  );
  try {
    return chunk.toString("latin1", 0, await promise);
  } catch (error) {
    if (codeOf(error) !== "EAGAIN") throw error;
    await sleep(20, signal);
    return readSome(signal);
  } finally {
    forget();
  }
}

/** Undefined at the end of the input. */
async function readLine(signal: AbortSignal): Promise<string | undefined> {
  while (!pending.includes("\n") && pending.length <= MAX_SECRET_LENGTH) {
    const text = await readSome(signal);
    if (text === "" && pending === "") return undefined;
    pending += text || "\n";
  }
  const [line = "", ...rest] = pending.split("\n");
  pending = rest.join("\n");
  return line.replace(/\r$/, "");
}

const show = (text: string): void => (isTyped() ? writeAll(2, Buffer.from(text)) : undefined);

/** Without echo. Undefined at the end of the input. */
export async function askHidden(
  question: string,
  signal: AbortSignal,
): Promise<Buffer | undefined> {
  const restore = isTyped() ? hideTyping(0) : undefined;
  try {
    show(question);
    const line = await readLine(signal);
    return line === undefined ? undefined : Buffer.from(line, "latin1");
  } finally {
    restore?.();
    show("\n");
  }
}

/** Undefined at the end of the input. */
export async function askYes(question: string, signal: AbortSignal): Promise<boolean | undefined> {
  // Over ssh without a terminal, a person may still be there.
  writeAll(2, Buffer.from(`${question} [y/N]${isTyped() ? " " : "\n"}`));
  const line = await readLine(signal);
  return line === undefined ? undefined : /^y(es)?$/i.test(line.trim());
}
