/** What a link's addresses say about whom it can reach. */
import type { Subnet, UsableLink } from "../channel/orders";
import { isIpv6, isLinkLocal, sharesPrefix } from "../linux/address";

/** Whether the link has an address of the same family. */
export function speaks({ linkLocal, hasIpv4, subnets }: UsableLink, address: string): boolean {
  if (!isIpv6(address)) return hasIpv4;
  return !!linkLocal || subnets.some((subnet: Subnet): boolean => isIpv6(subnet.address));
}

/** RFC 6762 §11. */
export function isOnLink({ subnets }: UsableLink, address: string): boolean {
  const covers = (subnet: Subnet): boolean =>
    sharesPrefix(subnet.address, address, subnet.prefixLength);
  return isLinkLocal(address) || address.startsWith("169.254.") || subnets.some(covers);
}
