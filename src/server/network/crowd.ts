/** Bounds a set of connections, in all and for each address or key. */

export class Crowd<Member> {
  /** Maps and sets keep their order, so the first is the oldest. */
  readonly #groupOf = new Map<Member, string>();
  readonly #groups = new Map<string, Set<Member>>();

  constructor(
    readonly mostPerGroup: number,
    readonly most: number,
  ) {}

  /**
   * Returns the member that must leave to make room. It is the oldest, never the newcomer, or idle
   * connections could lock true clients out.
   */
  add(member: Member, name: string): Member | undefined {
    const group = this.#groups.get(name) ?? new Set();
    this.#groups.set(name, group.add(member));
    this.#groupOf.set(member, name);
    if (group.size <= this.mostPerGroup && this.#groupOf.size <= this.most) return undefined;
    const [oldest] = group.size > this.mostPerGroup ? group : this.#groupOf.keys();
    if (oldest) this.delete(oldest);
    return oldest;
  }

  delete(member: Member): void {
    const name = this.#groupOf.get(member);
    if (name === undefined) return;
    const group = this.#groups.get(name);
    this.#groupOf.delete(member);
    group?.delete(member);
    if (group?.size === 0) this.#groups.delete(name);
  }
}
