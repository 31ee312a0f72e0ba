/** Keeps `_mandos._tcp` announced on every link that can reach us, as links come and go. */
import { settles } from "../../base/wait";
import { isIpv6, isLinkLocal } from "../../linux/address";
import { type Address, type Link, LinkFlag } from "../../linux/netlink";
import type { Settings } from "../config/settings";
import { log } from "../log";
import { followLinks } from "./links";
import type { Listening } from "./listener";
import { announceOn, type Place } from "./responder";

const GOODBYE_MS = 5000;
const MULTICAST = 0x1000;
const NEEDED_FLAGS = LinkFlag.up | LinkFlag.carrier | MULTICAST;

function placeOn(link: Link, listening: Listening, only: string): Place[] {
  if ((link.flags & NEEDED_FLAGS) !== NEEDED_FLAGS || link.flags & LinkFlag.loopback) return [];
  if (only !== "" && link.name !== only) return [];
  const reaches = (address: string): boolean => {
    if (listening.address === "::") return isIpv6(address) || listening.takesIpv4;
    return listening.address === "0.0.0.0" ? !isIpv6(address) : address === listening.address;
  };
  const addresses = link.addresses
    .filter(({ address, usable }: Address): boolean => usable && reaches(address))
    .map(({ address }: Address): string => address);
  // A booting client has only a link-local address, and no route to any other.
  const ipv6 = addresses.find(isLinkLocal) ?? addresses.find(isIpv6);
  const ipv4 = addresses.find((address: string): boolean => !isIpv6(address));
  return ipv6 || ipv4 ? [{ index: link.index, name: link.name, ipv6, ipv4 }] : [];
}

/**
 * Resolves after an abort, once the goodbyes have been sent. When `generation` has changed, all
 * announcements start over at the next look at the links.
 */
export async function announce(
  settings: Settings,
  listening: Listening,
  generation: () => number,
  signal: AbortSignal,
): Promise<void> {
  const announced = new Map<string, () => Promise<void>>();
  let isFirst = true;
  const update = async (links: Link[]): Promise<void> => {
    const wanted = new Map<string, Place>();
    for (const link of links)
      for (const place of placeOn(link, listening, settings.interface))
        wanted.set(JSON.stringify([place, generation()]), place);
    const goodbyes: Promise<void>[] = [];
    for (const [key, withdraw] of announced) {
      if (!wanted.has(key) && announced.delete(key)) goodbyes.push(withdraw());
    }
    await settles(Promise.all(goodbyes), GOODBYE_MS);
    for (const [key, place] of wanted) {
      if (!announced.has(key))
        announced.set(key, announceOn(place, settings.servicename, listening.port));
    }
    if (isFirst && announced.size === 0) log("WARNING", "there is no link to announce on yet");
    isFirst = false;
  };
  await followLinks("announce the service", signal, update);
  await update([]);
}
