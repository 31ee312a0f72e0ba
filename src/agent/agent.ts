/** Brings prompts and secrets together: it fetches while one lacks a key, and answers when it has one. */
import { Bell, onAbort } from "../base/wait";
import { Notifier, type Watched } from "../linux/notify";
import type { Means } from "../supervisor/means";
import { Narrator } from "../supervisor/narrator";
import { type Reach, Session, type SessionSettings } from "../supervisor/session";
import type { Source } from "../supervisor/source";
import { Answerer } from "./answerer";
import type { Witness } from "./last-boot";
import { Plugins } from "./plugins";
import type { Asker, Prompt } from "./prompt";
import { Wallet } from "./wallet";

/** For askers that cause no event, and once after each event, which comes a moment early. */
const POLL_MS = 50;
const IDLE_POLL_MS = 250;
/** In case an event is missed. */
const WATCHED_POLL_MS = 1000;

export interface AgentSettings {
  askers: Asker[];
  reach: Reach;
  /** Fetch before the first question, because one is sure to come. */
  isEager: boolean;
  witness?: Witness;
}

/** Ends when every asker is done or on the abort, with the network restored. */
export async function runAgent(
  { askers, reach, isEager, witness }: AgentSettings,
  settings: SessionSettings,
  means: Means,
  signal: AbortSignal,
): Promise<void> {
  const isDone = (): boolean => askers.every((asker: Asker): boolean => asker.isDone());
  if (isDone()) return;
  const ending = new AbortController();
  const end = (): void => ending.abort();
  const forget = onAbort(signal, end);
  const narrator = new Narrator();
  const wallet = new Wallet((topic: string, line: string): void => narrator.remark(topic, line));
  const news = new Bell();
  let events = 0;
  const wake = (): void => {
    events++;
    news.ring();
  };
  const notifier = new Notifier(wake);
  const isWatched = (asker: Asker): boolean =>
    asker.watched?.()?.every((one: Watched): boolean => notifier.watch(one)) ?? false;
  const deliver = (source: Source, secret: Buffer): void => {
    wallet.add(source, secret);
    wake();
  };
  const session = new Session(settings, means, reach, narrator, deliver);
  const { supervisor } = session;
  const bound = new Set<string>();
  /** A disk may come late, so its header is read only when it asks. */
  const askTang = async ({ id, volume }: Prompt): Promise<void> => {
    if (!means.clevis || !volume.header || bound.has(id) || bound.has(volume.name)) return;
    const found = await (await import("../volumes/clevis/bindings")).readBindings(
      volume,
      ending.signal,
    );
    bound.add(found.bindings.length > 0 ? volume.name : id);
    await session.recover(found);
  };
  const plugins = new Plugins();
  const want = (wanted: boolean): void => {
    supervisor.want(wanted);
    plugins.want(wanted);
  };

  const answerAll = async (): Promise<void> => {
    const answerer = new Answerer(wallet, witness);
    for (let settled = 0; !ending.signal.aborted && !isDone(); ) {
      const seen = events;
      const isPolling = !askers.every(isWatched);
      let isStarving = false;
      for (const asker of askers) {
        for (const prompt of await asker.prompts(ending.signal)) {
          if (await answerer.serve(prompt, ending.signal)) continue;
          isStarving = true;
          await askTang(prompt);
        }
      }
      want(isStarving || (isEager && wallet.isEmpty));
      let pause = isPolling ? IDLE_POLL_MS : WATCHED_POLL_MS;
      if (seen !== settled || (isPolling && !wallet.isEmpty)) pause = POLL_MS;
      settled = seen;
      if (seen === events) await news.wait(ending.signal, pause);
    }
  };

  want(isEager);
  const parts = [
    supervisor.run(ending.signal).finally(end),
    answerAll().finally(end),
    plugins.run(settings.retry * 1000, deliver, ending.signal),
  ];
  await Promise.allSettled(parts);
  notifier.close();
  narrator.stop();
  forget();
  await Promise.all(parts);
}
