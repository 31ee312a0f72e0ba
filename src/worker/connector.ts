/** Starts TCP connections, with whatever route or permission they need from the supervisor. */
import { settles } from "../base/wait";
import type { Path, UsableLink } from "../channel/orders";
import { isIpv6 } from "../linux/address";
import { startConnecting } from "../linux/sockets";
import type { Candidate } from "./candidate";
import { NO_ROUTE } from "./failure";
import { sendReport } from "./report";

interface Lease {
  address: string;
  /** It takes all that is sent to the address, or may, as long as the supervisor has not said. */
  isOnlyRoute: boolean;
  granted(): void;
}

export class Connector {
  links: UsableLink[] = [];
  readonly #isHeld: boolean;
  readonly #freed: (address: string) => void;
  readonly #leases = new Map<number, Lease>();
  readonly #askedPaths = new Map<number, (path: Path) => void>();
  /** Addresses that could not be tried by the routing table, as a route of ours was in the way. */
  readonly #blocked = new Set<string>();
  #nextId = 0;

  /** `freed` is called when such an address can be tried again. */
  constructor(isHeld: boolean, freed: (address: string) => void) {
    this.#isHeld = isHeld;
    this.#freed = freed;
  }

  /** For one `connect`, and its `release`. */
  nextId(): number {
    return this.#nextId++;
  }

  leaseGranted(id: number, isOnlyRoute: boolean): void {
    const lease = this.#leases.get(id);
    if (lease) lease.isOnlyRoute = isOnlyRoute;
    lease?.granted();
    this.#unblock();
  }

  leaseEnded(id: number): void {
    this.#leases.delete(id);
    this.#unblock();
  }

  pathGiven(id: number, path: Path): void {
    this.#askedPaths.get(id)?.(path);
    this.#askedPaths.delete(id);
  }

  release(id: number): void {
    if (this.#leases.has(id)) sendReport({ type: "release", id });
  }

  async connect(candidate: Candidate, id: number, signal: AbortSignal): Promise<number> {
    if (this.#isHeld) return this.#connectHeld(candidate, id);
    const { address, link, isDirect } = candidate;
    if (!isDirect && this.#isDiverted(address)) {
      // Another attempt's route would serve us too, but only until that attempt ends.
      this.#blocked.add(address);
      throw new Error(NO_ROUTE);
    }
    if (!isDirect || !isIpv6(address)) return startConnecting(candidate, link, { isDirect });
    const { promise, resolve: granted } = Promise.withResolvers<void>();
    this.#leases.set(id, { address, isOnlyRoute: true, granted });
    sendReport({ type: "lease", id, address, link });
    await settles(promise, Number.POSITIVE_INFINITY, signal);
    signal.throwIfAborted();
    // The server can answer our link-local address whatever routes it has.
    const source = this.links.find(({ index }: UsableLink): boolean => index === link)?.linkLocal;
    return startConnecting(candidate, link, { source });
  }

  #isDiverted(address: string): boolean {
    return [...this.#leases.values()].some(
      (lease: Lease): boolean => lease.address === address && lease.isOnlyRoute,
    );
  }

  #unblock(): void {
    for (const address of this.#blocked)
      if (!this.#isDiverted(address) && this.#blocked.delete(address)) this.#freed(address);
  }

  async #connectHeld(candidate: Candidate, id: number): Promise<number> {
    const { promise, resolve } = Promise.withResolvers<Path>();
    this.#askedPaths.set(id, resolve);
    sendReport({ type: "path", id, ...candidate });
    const path = await promise;
    if ("refusal" in path) throw new Error(path.refusal);
    return startConnecting(candidate, path.link, path);
  }
}
