/** Starts TCP connections, with whatever route or permission they need from the supervisor. */
import { settles } from "../base/wait";
import type { Path, UsableLink } from "../channel/orders";
import { hasRoute, startConnecting } from "../linux/sockets";
import type { Candidate } from "./candidate";
import { NO_ROUTE } from "./failure";
import { sendReport } from "./report";

interface Lease {
  address: string;
  /** There was no other route, so this one takes all that is sent to the address. */
  isOnlyRoute: boolean;
  granted(): void;
}

export class Connector {
  links: UsableLink[] = [];
  readonly #isHeld: boolean;
  readonly #leases = new Map<number, Lease>();
  readonly #askedPaths = new Map<number, (path: Path) => void>();
  #nextId = 0;

  constructor(isHeld: boolean) {
    this.#isHeld = isHeld;
  }

  /** For one `connect`, and its `release`. */
  nextId(): number {
    return this.#nextId++;
  }

  leaseGranted(id: number): void {
    this.#leases.get(id)?.granted();
  }

  pathGiven(id: number, path: Path): void {
    this.#askedPaths.get(id)?.(path);
    this.#askedPaths.delete(id);
  }

  release(id: number): void {
    if (this.#leases.delete(id)) sendReport({ type: "release", id });
  }

  async connect(candidate: Candidate, id: number, signal: AbortSignal): Promise<number> {
    if (this.#isHeld) return this.#connectHeld(candidate, id);
    const { address, link, isDirect } = candidate;
    // Another attempt's route would serve us too, but only until that attempt ends.
    const isBorrowed = [...this.#leases.values()].some(
      (lease: Lease): boolean => lease.address === address && lease.isOnlyRoute,
    );
    if (!isDirect && isBorrowed) throw new Error(NO_ROUTE);
    if (!isDirect) return startConnecting(candidate, link);
    const { promise, resolve: granted } = Promise.withResolvers<void>();
    this.#leases.set(id, { address, isOnlyRoute: isBorrowed || !hasRoute(address), granted });
    sendReport({ type: "lease", id, address, link });
    await settles(promise, Number.POSITIVE_INFINITY, signal);
    // The server can answer our link-local address whatever routes it has.
    const source = this.links.find(({ index }: UsableLink): boolean => index === link)?.linkLocal;
    return startConnecting(candidate, link, source);
  }

  async #connectHeld(candidate: Candidate, id: number): Promise<number> {
    const { promise, resolve } = Promise.withResolvers<Path>();
    this.#askedPaths.set(id, resolve);
    sendReport({ type: "path", id, ...candidate });
    const path = await promise;
    if ("refusal" in path) throw new Error(path.refusal);
    return startConnecting(candidate, path.link, path.source);
  }
}
