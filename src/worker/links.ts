/** What a link's addresses say about whom it can reach. */
import type { Subnet, UsableLink } from "../channel/orders";
import { isIpv6, isLinkLocal, sharesPrefix } from "../linux/address";

/** Whether the link has an address of the same family. */
export function speaks({ linkLocal, hasIpv4, subnets }: UsableLink, address: string): boolean {
  if (!isIpv6(address)) return hasIpv4;
  return !!linkLocal || subnets.some((subnet: Subnet): boolean => isIpv6(subnet.address));
}

export function isInSubnet({ subnets }: UsableLink, address: string): boolean {
  return subnets.some((one: Subnet): boolean =>
    sharesPrefix(one.address, address, one.prefixLength),
  );
}

/** RFC 6762 §11. */
export function isOnLink(link: UsableLink, address: string): boolean {
  return isLinkLocal(address) || address.startsWith("169.254.") || isInSubnet(link, address);
}
