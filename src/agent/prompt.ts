/** What the agent needs to know of whoever is asking for a passphrase. */
import type { Watched } from "../linux/notify";
import type { Terms } from "./terms";

export interface Prompt extends Terms {
  /** The same for as long as this question stands. */
  id: string;
  /** The same for all the questions of one attempt to open the volume. We answer one of them. */
  series: string;
  /** Another program answers through the same pipe, and may have spoilt our answer with its own. */
  isContested?: boolean;
  isOpen(): boolean;
  /** Throws, with the cause, when the key cannot be handed over. `isFromBundle`: others have other keys. */
  answer(key: Buffer, signal: AbortSignal, isFromBundle: boolean): Promise<void>;
  /** Tells the asker that we have nothing for now. */
  pass?(): void;
}

export interface Asker {
  prompts(signal: AbortSignal): Promise<Prompt[]>;
  /** The prompt that stands on the console now. Empty for one that we have just answered. */
  shown?(): string | undefined;
  /** True when no more questions will come. */
  isDone(): boolean;
  /** Where a new question, or the end of all, causes an event. Otherwise it is polled. */
  watched?(): Watched[] | undefined;
}
