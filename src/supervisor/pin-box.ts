/** Keeps what Tang servers have opened of each Clevis binding, until it gives the passphrase. */
import { asSecret, type Binding, type Bound, requestsFor } from "../volumes/clevis/bindings";
import { combine, type Piece } from "../volumes/clevis/combine";
import { isMet, type Pin, requestsOf, type TangRequest } from "../volumes/clevis/pin";
import { type Deliver, listOf, type Source } from "./source";

/** Shares that come together need no line each. */
const LULL_MS = 1000;

interface Pending extends Binding {
  volume: string;
}

export class PinBox {
  readonly #remark: (topic: string, line: string) => void;
  readonly #deliver: Deliver;
  readonly #ask: (requests: TangRequest[]) => void;
  readonly #pieces = new Map<string, Piece<Source>>();
  #pending: Pending[] = [];
  #lull: Timer | undefined;

  /** `ask` is given all the requests that are still of use, whenever they change. */
  constructor(
    remark: (topic: string, line: string) => void,
    deliver: Deliver,
    ask: (requests: TangRequest[]) => void,
  ) {
    this.#remark = remark;
    this.#deliver = deliver;
    this.#ask = ask;
  }

  bind({ volume, bindings, flaws }: Bound): void {
    for (const { cause, remedy } of flaws)
      this.#remark(`${volume} ${cause}`, `${volume}: ${cause}${remedy ? `; ${remedy}` : ""}`);
    this.#pending.push(...bindings.map((binding: Binding): Pending => ({ ...binding, volume })));
    if (bindings.length > 0) this.#settle();
  }

  add(id: string, source: Source, secret: Buffer): void {
    if (!this.#unanswered().some((request: TangRequest): boolean => request.id === id)) return;
    this.#pieces.set(id, { secret, sources: [source] });
    this.#settle();
    clearTimeout(this.#lull);
    this.#lull = setTimeout((): void => this.#tellProgress(), LULL_MS).unref();
  }

  #tellProgress(): void {
    const has = (id: string): boolean => this.#pieces.has(id);
    for (const { volume, slot, pin } of this.#pending) {
      if (pin.kind !== "sss" || !requestsOf(pin).some(({ id }: TangRequest): boolean => has(id)))
        continue;
      const count = pin.parts.filter((part: Pin): boolean => isMet(part, has)).length;
      const line = `have ${count} of ${pin.threshold} shares for slot ${slot} of ${volume}; still asking`;
      if (count < pin.threshold) this.#remark(`${volume} ${slot} shares`, line);
    }
  }

  #unanswered(): TangRequest[] {
    return requestsFor([{ bindings: this.#pending }]).filter(
      ({ id }: TangRequest): boolean => !this.#pieces.has(id),
    );
  }

  #settle(): void {
    this.#pending = this.#pending.filter(({ volume, slot, pin }: Pending): boolean => {
      if (!isMet(pin, (id: string): boolean => this.#pieces.has(id))) return true;
      const { secret, sources = [] } = combine(pin, this.#pieces) ?? {};
      const label = listOf([...new Set(sources.map((one: Source): string => one.label))]);
      const addresses = sources.flatMap((one: Source): string[] => one.addresses ?? []);
      if (secret) this.#deliver({ label, addresses, volume }, asSecret(secret));
      else
        this.#remark(
          `${volume} ${slot}`,
          `${volume}: its Clevis binding in slot ${slot} is damaged`,
        );
      return !secret;
    });
    this.#ask(this.#unanswered());
  }
}
