/** Notices when a port that had a carrier, but passed nothing, starts to work. No event tells us. */
import type { UsableLink } from "../../channel/orders";

/** Within this time, questions still follow each other closely. */
const SILENCE_MS = 15_000;

interface Watched {
  epoch: string;
  since: number;
  received: number;
  verdict: "silent" | "healed" | "sound";
}

export class FirstFrames {
  readonly #watched = new Map<number, Watched>();

  /** Gives the link a new epoch when its first frame comes late. */
  mark(link: UsableLink, received: number): UsableLink {
    const now = performance.now();
    let watched = this.#watched.get(link.index);
    if (watched?.epoch !== link.epoch) {
      watched = { epoch: link.epoch, since: now, received, verdict: "silent" };
      this.#watched.set(link.index, watched);
    }
    if (watched.verdict === "silent" && received !== watched.received)
      watched.verdict = now - watched.since >= SILENCE_MS ? "healed" : "sound";
    return watched.verdict === "healed" ? { ...link, epoch: `${link.epoch} healed` } : link;
  }
}
