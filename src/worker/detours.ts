/** The other ways to a server, for when one way fails or stays silent. */
import type { UsableLink } from "../channel/orders";
import { isIpv6, isLinkLocal, isNeighbourly } from "../linux/address";
import type { Candidate } from "./candidate";
import { isInSubnet, speaks } from "./links";

export interface Plight {
  links: UsableLink[];
  /** False where we are held to the routes that there are. */
  mayGoDirect: boolean;
  /** A whole attempt has gone by without an answer. */
  isSilent: boolean;
}

/** A detour may have its own in turn. */
export function detoursOf(
  candidate: Candidate,
  { links, mayGoDirect, isSilent }: Plight,
): Candidate[] {
  const { address, link, isDirect } = candidate;
  if (isDirect || !isNeighbourly(address)) return [];
  const able = links.filter((one: UsableLink): boolean => speaks(one, address));
  // The routing table may have chosen the wrong link.
  if (link === 0 && able.length > 1)
    return able.map(({ index }: UsableLink): Candidate => ({ ...candidate, link: index }));
  const own = able.find(({ index }: UsableLink): boolean => link === 0 || index === link);
  if (!own || !mayGoDirect) return [];
  // In a subnet of ours it was tried as a neighbour already. Only its way back to us may be missing.
  const isNew = !isInSubnet(own, address) || (isSilent && isIpv6(address) && !isLinkLocal(address));
  return isNew ? [{ ...candidate, link: own.index, isDirect: true }] : [];
}
