/** The secrets that we hold, and which volume each is known to open. */
import { explain } from "../base/errors";
import { MAX_SECRET_LENGTH } from "../openpgp/limits";
import type { Source } from "../supervisor/source";
import { isBundle } from "../volumes/bundle";
import { type Assessment, assess, type Terms } from "./terms";

/** Anyone who has our public key can send us secrets. */
const MAX_SECRETS = 16;
const MAX_TOTAL_LENGTH = 2 * MAX_SECRET_LENGTH;

interface Held {
  source: Source;
  secret: Buffer;
  assessments: Map<string, Assessment>;
}

export interface Choice {
  key: Buffer;
  source: Source;
  isFromBundle: boolean;
  /** False for a key that the volume could not test. */
  isProven: boolean;
}

const hasOpened = ({ assessments }: Held): boolean =>
  [...assessments.values()].some(({ verdict }: Assessment): boolean => verdict === "opens");

export class Wallet {
  readonly #held: Held[] = [];
  /** Each is for one volume, and comes only once. No stranger can add to them. */
  readonly #bound: Held[] = [];
  readonly #remark: (topic: string, line: string) => void;

  constructor(remark: (topic: string, line: string) => void) {
    this.#remark = remark;
  }

  get isEmpty(): boolean {
    return this.#held.length + this.#bound.length === 0;
  }

  add(source: Source, secret: Buffer): void {
    const list = source.volume === undefined ? this.#held : this.#bound;
    const isSame = (held: Held): boolean =>
      held.secret.equals(secret) && held.source.volume === source.volume;
    if (list.some(isSame)) return;
    list.push({ source, secret: Buffer.from(secret), assessments: new Map() });
    const total = (): number =>
      this.#held.reduce((sum: number, held: Held): number => sum + held.secret.length, 0);
    while (this.#held.length > MAX_SECRETS || total() > MAX_TOTAL_LENGTH) {
      const failed = this.#held.findIndex(
        (held: Held): boolean => held.assessments.size > 0 && !hasOpened(held),
      );
      const unproven = this.#held.findIndex((held: Held): boolean => !hasOpened(held));
      this.#held.splice(failed >= 0 ? failed : Math.max(unproven, 0), 1);
    }
  }

  /** A key that the volume has accepted. One that cannot be tested is risked on the first try only. */
  async keyFor(terms: Terms, signal: AbortSignal): Promise<Choice | undefined> {
    const { name } = terms.volume;
    let untested: Choice | undefined;
    for (const { source, secret, assessments } of [
      ...this.#bound.filter((held: Held): boolean => held.source.volume === name),
      ...this.#held.toSorted((a: Held, b: Held): number => +hasOpened(b) - +hasOpened(a)),
    ]) {
      const known = assessments.get(name);
      const found = known ?? (await assess(secret, terms, signal));
      if (signal.aborted) return undefined;
      assessments.set(name, found);
      const remark = (line: string): void => this.#remark(`${source.label} ${name}`, line);
      const isFromBundle = isBundle(secret);
      if (found.verdict === "opens")
        return { key: found.key, source, isFromBundle, isProven: true };
      if (found.verdict === "unusable") {
        if (!known) remark(`${source.label} has no key for ${name}: ${explain(found.fault)}`);
      } else if (found.verdict === "rejected") {
        const next =
          source.volume === undefined
            ? "is it stale? No try was used; still asking"
            : "that Clevis binding is stale. No try was used; unless another works, type the passphrase and bind again";
        if (!known) remark(`${name} rejected the secret from ${source.label}: ${next}`);
      } else if (terms.tried === 0) {
        untested ??= { key: found.key, source, isFromBundle, isProven: false };
      } else {
        remark(
          `the secret from ${source.label} cannot be tested on ${name}, so the remaining tries are yours`,
        );
      }
    }
    return untested;
  }
}
