/** Holds a fetch on the running system to the paths that the boot will have. */
import type { Path, UsableLink } from "../../../channel/orders";
import type { Place } from "../../../channel/status";
import { isIpv6, isLinkLocal, isNeighbourly, sharesPrefix } from "../../../linux/address";
import { portsTowards, routeTo } from "../../../linux/forwarding";
import { type Address, type Link, listLinks } from "../../../linux/netlink";
import type { Access, NetworkState } from "../../../supervisor/network/access";
import type { Doubt } from "../finding";

/** An address of the running system that is the boot's too, or stands in for the boot's. */
export interface Source {
  address: string;
  prefixLength: number;
  gateways: string[];
  doubts: Doubt[];
}

/** A link of the boot, with the index of the running link that lies on the same wire. */
export interface HeldLink extends UsableLink {
  /** False for a link that the settings leave out, which a route may still lead over. */
  isChosen: boolean;
  /** The bridge ports between the running link and that wire. */
  ports: number[];
  sources: Source[];
  doubts: Doubt[];
}

interface Way {
  link: HeldLink;
  source: string | undefined;
  /** The server itself, or a gateway. */
  neighbour: string;
  doubts: Doubt[];
}

function waysOver(link: HeldLink, address: string): Way[] {
  const { doubts, linkLocal } = link;
  if (isLinkLocal(address))
    return link.isChosen && linkLocal
      ? [{ link, source: undefined, neighbour: address, doubts }]
      : [];
  // We change no route, so a way counts only if the running system's route is the same.
  const route = routeTo(address, link.index);
  if (route?.link !== link.index) return [];
  const { gateway } = route;
  const sources = link.sources.filter(
    (one: Source): boolean => isIpv6(one.address) === isIpv6(address),
  );
  const isNear = (one: Source): boolean => sharesPrefix(one.address, address, one.prefixLength);
  const ways = sources
    .filter((one: Source): boolean =>
      gateway ? !isNear(one) && one.gateways.includes(gateway) : isNear(one),
    )
    .map(
      (one: Source): Way => ({
        link,
        source: one.address,
        neighbour: gateway ?? address,
        doubts: [...doubts, ...one.doubts],
      }),
    );
  // The boot also tries an IPv6 address as a neighbour's, from its link-local one.
  if (isIpv6(address) && !gateway && link.isChosen && linkLocal)
    ways.push({ link, source: linkLocal, neighbour: address, doubts });
  return ways;
}

/** The least doubtful first. */
function waysTo({ address, link }: Place, links: HeldLink[]): Way[] {
  return links
    .filter(({ index }: HeldLink): boolean => link === 0 || link === index)
    .flatMap((one: HeldLink): Way[] => waysOver(one, address))
    .sort((a: Way, b: Way): number => a.doubts.length - b.doubts.length);
}

function isOurs({ address, link }: Place): boolean {
  const has = ({ index, addresses }: Link): boolean =>
    (index === link || !isLinkLocal(address)) &&
    addresses.some((one: Address): boolean => one.address === address);
  return !isNeighbourly(address) || listLinks().some(has);
}

function pathTo(place: Place, links: HeldLink[]): Path {
  if (isOurs(place)) return { refusal: "it runs on this machine, so not while that boots" };
  const [way] = waysTo(place, links);
  if (way) return { link: way.link.index, source: way.source };
  return { refusal: "the boot has no address and route for it that the running system shares" };
}

export function heldAccess(links: HeldLink[]): Access {
  const usable = links.filter(({ isChosen }: HeldLink): boolean => isChosen);
  return {
    routes: undefined,
    pathTo: (place: Place): Path => pathTo(place, links),
    start: (report: (state: NetworkState) => void): void =>
      report({ usable, problem: undefined, isComingUp: false }),
    restore: async (): Promise<void> => {},
  };
}

/**
 * For a server that has just been reached: what only a boot can show of that way. Undefined when
 * a bridge took us to a port that the boot lacks, as that of a guest on this machine.
 */
export function doubtsOf(place: Place, links: HeldLink[]): Doubt[] | undefined {
  const ways = waysTo(place, links);
  const [taken] = ways;
  if (!taken) return undefined;
  const seen = portsTowards(taken.neighbour, taken.link.index);
  return ways.find(
    ({ link, source }: Way): boolean =>
      link.index === taken.link.index &&
      source === taken.source &&
      link.ports.every((port: number): boolean => seen.includes(port)),
  )?.doubts;
}
