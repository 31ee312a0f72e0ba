/** Bounds on lists from the network that leave nothing out for good. */
import { isIpv6 } from "../linux/address";

/** The most addresses of one server that are tried at a time. */
const MAX_ADDRESSES = 32;

/** All of a short list. Of a longer one the first few, and each time others of the rest. */
export function sample<T>(list: T[], limit: number): T[] {
  if (list.length <= limit / 2) return list;
  const rest = [...list];
  const taken = rest.splice(0, limit / 8);
  while (taken.length < limit && rest.length > 0)
    taken.push(...rest.splice(Math.floor(Math.random() * rest.length), 1));
  return taken;
}

/** The order in which to try a server's addresses. The families take turns (RFC 8305 §4). */
export function orderAddresses(addresses: string[]): string[] {
  const all = [...new Set(addresses)];
  const four = all.filter((address: string): boolean => !isIpv6(address));
  const mixed = all
    .filter(isIpv6)
    .flatMap((address: string): string[] => [address, ...four.splice(0, 1)]);
  return sample([...mixed, ...four], MAX_ADDRESSES);
}
