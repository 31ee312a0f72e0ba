/** Answers prompts from the wallet: once for each volume as a rule, and never with its last try. */
import { explain } from "../base/errors";
import { say } from "../base/log";
import { onAbort } from "../base/wait";
import { announce } from "./console";
import { describeUnlock, type Witness } from "./last-boot";
import type { Prompt } from "./prompt";
import { lastTry } from "./terms";
import type { Wallet } from "./wallet";

/** No event tells us that a person has answered. */
const WATCH_MS = 50;

export class Answerer {
  readonly #wallet: Wallet;
  readonly #witness: Witness | undefined;
  /** Prompts that we are done with, and the series in which we have spent our try. */
  readonly #settled = new Set<string>();
  readonly #spent = new Set<string>();
  readonly #retried = new Set<string>();
  readonly #said = new Set<string>();

  constructor(wallet: Wallet, witness: Witness | undefined) {
    this.#wallet = wallet;
    this.#witness = witness;
  }

  /** Returns false while another secret could help with the prompt. */
  async serve(prompt: Prompt, signal: AbortSignal): Promise<boolean> {
    if (this.#settled.has(prompt.id)) return true;
    const { name } = prompt.volume;
    if (this.#spent.has(prompt.series)) {
      // Whatever our own test said, the volume has rejected that key.
      this.#witness?.askedAgain(name);
      if (!prompt.isContested || this.#retried.has(prompt.series))
        return this.#leave(prompt, "it asks again after our answer");
      this.#retried.add(prompt.series);
      this.#spent.delete(prompt.series);
    }
    if (prompt.bar) return this.#leave(prompt, explain(prompt.bar));

    // When a person answers first, our test must not compete with theirs for Argon2's memory.
    const testing = new AbortController();
    const forget = onAbort(signal, (): void => testing.abort());
    const watch = setInterval((): void => void (prompt.isOpen() || testing.abort()), WATCH_MS);
    const choice = await this.#wallet.keyFor(prompt, testing.signal);
    clearInterval(watch);
    forget();
    if (!choice) {
      prompt.pass?.();
      return false;
    }
    const last = lastTry(prompt);
    if (last) return this.#leave(prompt, explain(last));
    this.#settled.add(prompt.id);
    if (!prompt.isOpen()) return true;
    try {
      await prompt.answer(choice.key, signal, choice.isFromBundle);
      this.#spent.add(prompt.series);
      const { source, isProven } = choice;
      const seconds = Math.round(performance.now() / 100) / 10;
      const unlock = { volume: name, from: source.label, seconds, isProven };
      this.#witness?.answered(unlock, source.addresses ?? []);
      announce(describeUnlock(unlock));
    } catch (error) {
      if (prompt.isOpen()) say(`cannot answer for ${name}: ${explain(error)}`);
    }
    return true;
  }

  #leave({ id, volume }: Prompt, reason: string): true {
    const line = `type the passphrase for ${volume.name}: ${reason}`;
    if (!this.#said.has(line)) say(line);
    this.#said.add(line);
    this.#settled.add(id);
    return true;
  }
}
