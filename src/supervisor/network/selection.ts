/** Which links to use and to raise, by the rules of mandos-client(8mandos). */

import type { Subnet, UsableLink } from "../../channel/orders";
import { isIpv6, isLinkLocal } from "../../linux/address";
import { type Address, type Link, LinkFlag } from "../../linux/netlink";

export interface Selection {
  /** From --interface, in order, with any "none". */
  names: string[];
  /** A server is named, so links that cannot multicast are of use too. */
  direct: boolean;
}

export function namedLinks({ names }: Selection): string[] {
  return names.filter((name: string): boolean => name !== "none");
}

export function isChosen(
  selection: Selection,
  { name, flags }: Pick<Link, "name" | "flags">,
): boolean {
  const named = namedLinks(selection);
  if (named.length > 0) return named.includes(name);
  if (flags & (LinkFlag.loopback | LinkFlag.noArp)) return false;
  if (flags & LinkFlag.pointToPoint) return selection.direct;
  return selection.direct || !!(flags & LinkFlag.broadcast);
}

export function mayRaise(selection: Selection, link: Pick<Link, "name" | "flags">): boolean {
  const none = selection.names.indexOf("none");
  return none < 0 ? isChosen(selection, link) : selection.names.slice(0, none).includes(link.name);
}

export function asUsable(link: Link): UsableLink | undefined {
  const subnets = link.addresses
    .filter(({ usable }: Address): boolean => usable)
    .map(({ address, prefixLength }: Address): Subnet => ({ address, prefixLength }));
  const addresses = subnets.map(({ address }: Subnet): string => address);
  if (!(link.flags & LinkFlag.carrier) || addresses.length === 0) return undefined;
  return {
    index: link.index,
    name: link.name,
    linkLocal: addresses.find(isLinkLocal),
    hasIpv4: !addresses.every(isIpv6),
    subnets,
    epoch: [link.carrierChanges, ...addresses].join(" "),
  };
}

/** Why no chosen link is usable, for the console. */
export function explainNoLink(selection: Selection, links: Link[]): string {
  const chosen = links.filter((link: Link): boolean => isChosen(selection, link));
  const reasons = chosen.map(({ name, flags }: Link): string => {
    if (!(flags & LinkFlag.up)) return `${name} is down`;
    return flags & LinkFlag.carrier ? `${name} has no address` : `${name} has no carrier`;
  });
  const absent = namedLinks(selection)
    .filter((name: string): boolean => !links.some((link: Link): boolean => link.name === name))
    .map((name: string): string => `${name} does not exist`);
  const all = [...reasons, ...absent];
  return all.length > 0 ? all.join(", ") : "there is no network interface; is its driver loaded?";
}
