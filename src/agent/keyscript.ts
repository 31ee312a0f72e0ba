/** As crypttab's `keyscript=`: the servers race a prompt, and the first passphrase wins. */
import { accessSync, constants, existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { explain, Fault } from "../base/errors";
import { say } from "../base/log";
import { isExecutable, run } from "../base/programs";
import { onAbort } from "../base/wait";
import { askpassShown } from "./askpass";
import { shareConsole } from "./console";
import type { Asker, Prompt } from "./prompt";
import type { Terms } from "./terms";

/** It reads the console, Plymouth and the FIFO that dropbear's cryptroot-unlock writes to. */
const ASKPASS = "/lib/cryptsetup/askpass";

const STATE = "/run/mandos-unlock";

const spentMark = ({ volume }: Terms): string =>
  `${STATE}/answered-${Buffer.from(volume.name).toString("hex").slice(0, 240)}`;

/** Each try is a process of its own, so an empty file tells the later ones that we have answered. */
function mayStillAnswer(terms: Terms): boolean {
  try {
    mkdirSync(STATE, { recursive: true });
    accessSync(STATE, constants.W_OK);
    if (terms.tried === 0) rmSync(spentMark(terms), { force: true });
    return !existsSync(spentMark(terms));
  } catch {
    return terms.tried === 0;
  }
}

function noteAnswer(terms: Terms): void {
  try {
    writeFileSync(spentMark(terms), "");
  } catch {
    // Where there can be no mark, only the first try is ours.
  }
}

/** Undefined when aborted, or when neither side can deliver. */
export async function raceWithPrompt(
  terms: Terms,
  fetch: (asker: Asker, signal: AbortSignal) => Promise<void>,
  signal: AbortSignal,
): Promise<Buffer | undefined> {
  let passphrase: Buffer | undefined;
  const over = new AbortController();
  const forget = onAbort(signal, (): void => over.abort());
  const win = (key: Buffer): void => {
    passphrase ??= key;
    over.abort();
  };
  const canAsk = isExecutable(ASKPASS);
  const ask = async (): Promise<void> => {
    const question = `Please unlock disk ${terms.volume.name}: `;
    const { status, output } = await run([ASKPASS, question], {
      interactive: true,
      signal: over.signal,
    });
    // An askpass that we have stopped also exits with 0.
    if (status === 0 && !over.signal.aborted) win(output);
  };
  const typing = canAsk ? ask() : undefined;
  const prompt: Prompt = {
    ...terms,
    // Whatever the keyscript is called, it has called us and takes our output as it is.
    bar: mayStillAnswer(terms)
      ? undefined
      : new Fault(
          `${terms.volume.name} asks again after our answer, so the remaining tries are yours`,
        ),
    garbles: undefined,
    id: "keyscript",
    series: "keyscript",
    isOpen: (): boolean => !over.signal.aborted,
    answer: async (key: Buffer): Promise<void> => {
      noteAnswer(terms);
      win(key);
    },
  };
  const asker: Asker = {
    prompts: async (): Promise<Prompt[]> => [prompt],
    shown: (): string | undefined => (canAsk && over.signal.aborted ? "" : askpassShown()),
    isDone: (): boolean => false,
  };
  shareConsole([asker]);
  try {
    if (prompt.bar) throw prompt.bar;
    await fetch(asker, over.signal);
  } catch (error) {
    // Whatever went wrong on our side, a person can still type.
    if (!canAsk) throw error;
    say(`${explain(error)}; type the passphrase`);
  }
  await typing;
  forget();
  return passphrase;
}
