/** Keeps the shares that servers send, until enough of one set have come. */
import { explain } from "../base/errors";
import {
  bestHolding,
  decodeShares,
  isEnough,
  type Offer,
  type Share,
  secretOf,
} from "../volumes/shares";
import { type Deliver, listOf, type Source } from "./source";

const MAX_OFFERS = 1024;
const MAX_TOTAL_LENGTH = 32 * 2 ** 20;

interface Kept extends Offer<Source> {
  /** The sets and digests of its shares. */
  identity: string;
  /** Its part of the two limits. */
  weight: number;
}

export class ShareBox {
  readonly #kept: Kept[] = [];
  readonly #remark: (topic: string, line: string) => void;
  readonly #deliver: Deliver;

  constructor(remark: (topic: string, line: string) => void, deliver: Deliver) {
    this.#remark = remark;
    this.#deliver = deliver;
  }

  async add(source: Source, secret: Buffer): Promise<void> {
    const topic = `${source.label} share`;
    try {
      const shares = decodeShares(secret);
      this.#keep(source, shares, secret.length);
      const holding = bestHolding(shares, this.#kept);
      if (!holding) return;
      const { set, threshold, parts } = holding;
      const sources = parts
        .slice(0, threshold)
        .map((part: { source: Source }): Source => part.source);
      const label = listOf(sources.map((one: Source): string => one.label));
      if (!isEnough(holding)) {
        const isAlone = this.#kept.every((one: Kept): boolean => one.shares[0]?.set === set);
        const others = isAlone ? "" : "; other servers have shares of another enrolment";
        this.#remark(
          set,
          `have ${parts.length} of ${threshold} shares, from ${label}${others}; still asking`,
        );
        return;
      }
      const addresses = sources.flatMap((one: Source): string[] => one.addresses ?? []);
      this.#deliver({ label, addresses }, await secretOf(holding));
    } catch (error) {
      this.#remark(topic, `${source.label} is of no use: ${explain(error)}`);
    }
  }

  #keep(source: Source, shares: Share[], length: number): void {
    const identity = shares.map(({ set, digest }: Share): string => set + digest).join();
    const isKnown = (one: Kept): boolean =>
      one.identity === identity && one.source.label === source.label;
    if (this.#kept.some(isKnown)) return;
    const weight = Math.max(length, MAX_TOTAL_LENGTH / MAX_OFFERS);
    this.#kept.push({ source, shares, identity, weight });
    for (;;) {
      const loads = new Map<string, number>();
      for (const one of this.#kept)
        loads.set(one.source.label, (loads.get(one.source.label) ?? 0) + one.weight);
      const all = [...loads.values()];
      if (all.reduce((sum: number, load: number): number => sum + load) <= MAX_TOTAL_LENGTH) return;
      // So a server that sends ever new shares pushes out only its own.
      const most = Math.max(...all);
      const isHeaviest = (one: Kept): boolean => loads.get(one.source.label) === most;
      this.#kept.splice(this.#kept.findIndex(isHeaviest), 1);
    }
  }
}
