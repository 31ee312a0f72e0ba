/** Routes that take an IPv6 address for a neighbour's. Each lasts for one attempt. */
import { causeOf } from "../../base/errors";
import { debug } from "../../base/log";
import type { UsableLink } from "../../channel/orders";
import { entryFor } from "../../linux/forwarding";
import { changeRoute, type OnLinkRoute } from "../../linux/netlink";

const MAX_LEASES = 1024;

function isSame(a: OnLinkRoute, b: OnLinkRoute): boolean {
  return a.link === b.link && a.prefix === b.prefix && a.source === b.source;
}

function change(action: "add" | "delete", route: OnLinkRoute): boolean {
  const from = route.source ? ` from ${route.source}` : "";
  const what = `${action} route ${route.prefix}/${route.prefixLength}${from} on link ${route.link}`;
  try {
    changeRoute(action, route);
    debug(what);
    return true;
  } catch (error) {
    debug(`cannot ${what}: ${causeOf(error)}`);
    return false;
  }
}

export class Routes {
  readonly #leases = new Map<number, OnLinkRoute>();

  #holds(matches: (route: OnLinkRoute) => boolean): boolean {
    return [...this.#leases.values()].some(matches);
  }

  /**
   * Anyone may announce any address, so no route of ours may divert traffic that has one. These
   * are safe, best first.
   */
  #choices(address: string, { index: link, linkLocal }: UsableLink): OnLinkRoute[] {
    const host = { prefix: address, prefixLength: 128, link };
    const isOurs = this.#holds((r: OnLinkRoute): boolean => r.prefix === address && !r.source);
    const entry = entryFor(address);
    if (!entry || isOurs) return [host];
    // This serves a socket that is tied to the link, unless a better route leads over that link.
    const lastResort = { prefix: "::", prefixLength: 0, link };
    // Nothing else sends from a link-local address to one that is not. But Linux would stop
    // using a host route to the same address, and some kernels cannot route by source.
    if (!linkLocal || entry.prefixLength === 128) return [lastResort];
    return [{ ...host, source: linkLocal }, lastResort];
  }

  /** Returns true if the route takes all that is sent to the address. */
  lease(id: number, address: string, link: UsableLink): boolean {
    if (this.#leases.size >= MAX_LEASES || this.#leases.has(id)) return false;
    // A link that went down has lost its routes, so add even one that we hold.
    const route = this.#choices(address, link).find(
      (one: OnLinkRoute): boolean =>
        change("add", one) || this.#holds((other: OnLinkRoute): boolean => isSame(other, one)),
    );
    if (route) this.#leases.set(id, route);
    return route?.prefix === address && !route.source;
  }

  release(id: number): void {
    const route = this.#leases.get(id);
    this.#leases.delete(id);
    if (route && !this.#holds((other: OnLinkRoute): boolean => isSame(other, route))) {
      change("delete", route);
    }
  }

  releaseAll(): void {
    for (const id of [...this.#leases.keys()]) this.release(id);
  }
}
