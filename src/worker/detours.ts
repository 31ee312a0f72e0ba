/** The other ways to a server, for when one way fails or stays silent. */
import type { UsableLink } from "../channel/orders";
import { isIpv6, isLinkLocal, isNeighbourly } from "../linux/address";
import type { Candidate } from "./candidate";
import { speaks } from "./links";

/** A detour may have its own in turn. `mayRoute` is false where no route can be added for us. */
export function detoursOf(
  candidate: Candidate,
  links: UsableLink[],
  mayRoute: boolean,
): Candidate[] {
  const { address, link, isDirect } = candidate;
  if (isDirect || !isNeighbourly(address)) return [];
  const able = links.filter((one: UsableLink): boolean => speaks(one, address));
  // The routing table may have chosen the wrong link.
  if (link === 0 && able.length > 1)
    return able.map(({ index }: UsableLink): Candidate => ({ ...candidate, link: index }));
  const own = able.find(({ index }: UsableLink): boolean => link === 0 || index === link);
  // A link with a link-local address has a route to all others.
  const needsRoute = isIpv6(address) && !(isLinkLocal(address) && own?.linkLocal);
  return own && needsRoute && mayRoute ? [{ ...candidate, link: own.index, isDirect: true }] : [];
}
