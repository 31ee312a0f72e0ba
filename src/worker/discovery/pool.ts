/** Bounds how many announced servers are tried at once, so that false ones cannot crowd out the true. */

export const POOL_SIZE = 64;
/** One host runs few servers, and a flood that does not forge its sender gets no more room. */
export const SENDER_SHARE = 16;
/** Long enough for a whole exchange. Until then a member cannot be displaced. */
export const TURN_MS = 1000;
const QUEUE_LENGTH = 256;

export interface Applicant {
  key: string;
  sender: string;
}

export interface PoolOwner<T> {
  admit(applicant: T): void;
  expel(applicant: T): void;
  /** How far its attempt has come. Those that have come least far are displaced first. */
  progress(applicant: T): number;
}

interface Member<T> {
  applicant: T;
  since: number;
}

export class Pool<T extends Applicant> {
  readonly #owner: PoolOwner<T>;
  readonly #members = new Map<string, Member<T>>();
  #queue: T[] = [];
  #turnedAway = 0;

  constructor(owner: PoolOwner<T>) {
    this.#owner = owner;
  }

  /** Returns false when there is no room now. The applicant may then get in on a later `rotate`. */
  offer(applicant: T, now: number): boolean {
    if (this.#place(applicant, now)) return true;
    const queued = this.#queue.filter(({ sender }: T): boolean => sender === applicant.sender);
    if (queued.length >= SENDER_SHARE) return false;
    // Reservoir sampling: however many apply, each has the same chance of being kept.
    const slot = Math.floor(Math.random() * ++this.#turnedAway);
    if (this.#queue.length < QUEUE_LENGTH) this.#queue.push(applicant);
    else if (slot < QUEUE_LENGTH) this.#queue[slot] = applicant;
    return false;
  }

  /** Gives those who wait a turn, in random order. Returns true while some still wait. */
  rotate(now: number): boolean {
    const waiting = this.#queue;
    this.#queue = [];
    while (waiting.length > 0) {
      const [applicant] = waiting.splice(Math.floor(Math.random() * waiting.length), 1);
      if (applicant && !this.#place(applicant, now, true)) this.#queue.push(applicant);
    }
    this.#turnedAway = this.#queue.length;
    return this.#queue.length > 0;
  }

  member(key: string): T | undefined {
    return this.#members.get(key)?.applicant;
  }

  members(): T[] {
    return [...this.#members.values()].map(({ applicant }: Member<T>): T => applicant);
  }

  remove(applicant: T): void {
    this.#members.delete(applicant.key);
    this.#owner.expel(applicant);
  }

  /** Only `rotate` displaces, or the fastest sender would take each place as it comes free. */
  #place(applicant: T, now: number, mayDisplace: boolean = false): boolean {
    if (this.#members.has(applicant.key)) return true;
    const members = [...this.#members.values()];
    const kin = members.filter(
      (one: Member<T>): boolean => one.applicant.sender === applicant.sender,
    );
    const rivals =
      kin.length >= SENDER_SHARE ? kin : members.length >= POOL_SIZE ? members : undefined;
    if (rivals) {
      const weakest = mayDisplace ? this.#weakest(rivals, now) : undefined;
      if (!weakest) return false;
      this.remove(weakest);
    }
    this.#members.set(applicant.key, { applicant, since: now });
    this.#owner.admit(applicant);
    return true;
  }

  /** Among equals, the oldest. A newcomer that has come less far shields all those ahead of it. */
  #weakest(rivals: Member<T>[], now: number): T | undefined {
    const progress = (one: Member<T>): number => this.#owner.progress(one.applicant);
    const least = Math.min(...rivals.map(progress));
    const weakest = rivals.find((one: Member<T>): boolean => progress(one) === least);
    return weakest && now - weakest.since >= TURN_MS ? weakest.applicant : undefined;
  }
}
