/** Keeps the race supplied with the candidates that one --connect or --server stands for. */
import { Bell, sleep } from "../base/wait";
import type { NameService, UsableLink } from "../channel/orders";
import { canonicalAddress, isLinkLocal, type ServerName } from "../linux/address";
import { type Candidate, keyOf, Stage, staggerMs } from "./candidate";
import { speaks } from "./links";
import type { Race } from "./race";
import { orderAddresses } from "./sample";

const LINK_PATIENCE_MS = 2500;

export interface Surroundings {
  links(): UsableLink[];
  names(): NameService | undefined;
  failed(detail: string): void;
}

export class NamedServer {
  readonly #server: ServerName;
  readonly #race: Race;
  readonly #around: Surroundings;
  readonly #changed = new Bell();
  #addresses: string[];
  #round = 0;
  #held = new Map<string, Candidate>();

  constructor(server: ServerName, race: Race, around: Surroundings) {
    this.#server = server;
    this.#race = race;
    this.#around = around;
    this.#addresses = canonicalAddress(server.host) ? [server.host] : [];
  }

  /** Host names are looked up again before every round, as DNS comes up late too. */
  async run(retryMs: number, signal: AbortSignal): Promise<void> {
    this.#place();
    if (this.#addresses.length > 0) {
      await sleep(LINK_PATIENCE_MS, signal);
      const { zone } = this.#server;
      // With no link at all, the supervisor says why.
      if (zone && this.#held.size === 0 && this.#around.links().length > 0) {
        this.#around.failed(`${zone} is not among the usable links`);
      }
      return;
    }
    while (!signal.aborted) {
      // A change does not wait for a name server that is silent, but a retry does.
      const next = new AbortController();
      const changed = this.#changed.wait(AbortSignal.any([signal, next.signal]));
      const due = Promise.all([this.#lookUp(), sleep(Math.max(retryMs, 1000), next.signal)]);
      await Promise.race([changed, due]);
      next.abort();
    }
  }

  /** The links or the name service have changed. */
  refresh(): void {
    this.#place();
    this.#changed.ring();
  }

  async #lookUp(): Promise<void> {
    const service = this.#around.names();
    if (!service) return;
    const round = ++this.#round;
    const found = await (await import("./lookup")).lookUp(this.#server.host, service);
    if (found.length > 0) {
      this.#addresses = orderAddresses(found);
      this.#place();
    } else if (this.#addresses.length === 0 && round === this.#round) {
      this.#around.failed("its name cannot be looked up");
    }
  }

  #linksFor(address: string): number[] {
    const { zone } = this.#server;
    const links = this.#around.links();
    const indexes = (list: UsableLink[]): number[] =>
      list.map(({ index }: UsableLink): number => index);
    if (zone !== undefined) {
      const named = links.filter(
        ({ name, index }: UsableLink): boolean => zone === name || zone === `${index}`,
      );
      return indexes(named);
    }
    if (!isLinkLocal(address)) return [0];
    return indexes(links.filter((link: UsableLink): boolean => speaks(link, address)));
  }

  #place(): void {
    const { host: name, port } = this.#server;
    const wanted = new Map<string, Candidate>();
    for (const [position, address] of this.#addresses.entries()) {
      for (const link of this.#linksFor(address)) {
        const candidate = { address, port, link, name };
        const key = keyOf(candidate);
        wanted.set(key, candidate);
        if (!this.#held.has(key)) this.#race.hold(candidate, staggerMs(position));
      }
    }
    for (const [key, candidate] of this.#held) {
      if (wanted.has(key)) continue;
      // A connection may be waiting for an approval, and can outlive a short flap.
      if (this.#race.progress(candidate) > Stage.connecting) wanted.set(key, candidate);
      else this.#race.release(candidate);
    }
    this.#held = wanted;
  }
}
