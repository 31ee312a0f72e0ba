/** Links, addresses and routes through rtnetlink(7). */
import { addressBytes, addressText } from "./address";
import { AF_INET, AF_INET6 } from "./inet";
import { int32 } from "./libc";
import { attribute, attributes, dump, Flag, request } from "./netlink-messages";

export const LinkFlag = {
  up: 0x1,
  broadcast: 0x2,
  loopback: 0x8,
  pointToPoint: 0x10,
  noArp: 0x80,
  carrier: 0x10000,
} as const;

export interface Address {
  link: number;
  address: string;
  prefixLength: number;
  /** Duplicate address detection is over, or does not hold the address back. */
  usable: boolean;
  /** Made by the kernel itself: IPv6 link-local, or from a router's advertisement. */
  automatic: boolean;
  /** It has a lifetime, as one from a lease or a router has. */
  expires: boolean;
}

export interface Link {
  index: number;
  name: string;
  flags: number;
  /** The bond or bridge that it belongs to, or 0. */
  master: number;
  /** The link that it is stacked on, as a VLAN is, or 0. */
  parent: number;
  carrierChanges: number;
  /** How many frames it has received. */
  received: number;
  mtu: number;
  /** As in "bond" or "vlan". Empty for a NIC and for the loopback. */
  kind: string;
  /** The attributes that only its kind has. */
  details: Map<number, Buffer>;
  mac: string;
  addresses: Address[];
}

const Request = {
  setLink: 19,
  getLinks: 18,
  getAddresses: 22,
  addRoute: 24,
  deleteRoute: 25,
} as const;
/** struct ifaddrmsg and its attributes. */
function parseAddress(body: Buffer): Address[] {
  const [ADDRESS, LOCAL] = [1, 2];
  const [OPTIMISTIC, FAILED, TENTATIVE, PERMANENT] = [0x04, 0x08, 0x40, 0x80];
  const SCOPE_LINK = 253;
  const [family, prefixLength = 0, flags = 0, scope] = body;
  const found = attributes(body.subarray(8));
  const bytes = found.get(LOCAL) ?? found.get(ADDRESS);
  if (!bytes || (family !== AF_INET && family !== AF_INET6)) return [];
  return [
    {
      link: body.readUInt32LE(4),
      address: addressText(bytes),
      prefixLength,
      usable: !(flags & FAILED) && (!(flags & TENTATIVE) || !!(flags & OPTIMISTIC)),
      automatic: family === AF_INET6 && (scope === SCOPE_LINK || !(flags & PERMANENT)),
      expires: !(flags & PERMANENT),
    },
  ];
}

/** struct ifinfomsg and its attributes. */
function parseLink(body: Buffer): Link {
  const [MAC, NAME, MTU, PARENT, COUNTERS, MASTER, INFO] = [1, 3, 4, 5, 7, 10, 18];
  const [CARRIER_CHANGES, PARENT_NAMESPACE, INFO_KIND, INFO_DATA] = [35, 37, 1, 2];
  const found = attributes(body.subarray(16));
  const info = attributes(found.get(INFO) ?? Buffer.alloc(0));
  const number = (type: number): number => found.get(type)?.readUInt32LE() ?? 0;
  return {
    index: body.readInt32LE(4),
    name: found.get(NAME)?.toString().replace(/\0+$/, "") ?? "",
    flags: body.readUInt32LE(8),
    master: number(MASTER),
    parent: found.has(PARENT_NAMESPACE) ? 0 : number(PARENT),
    carrierChanges: number(CARRIER_CHANGES),
    received: number(COUNTERS),
    mtu: number(MTU),
    kind: info.get(INFO_KIND)?.toString().replace(/\0+$/, "") ?? "",
    details: attributes(info.get(INFO_DATA) ?? Buffer.alloc(0)),
    mac: found.get(MAC)?.toString("hex") ?? "",
    addresses: [],
  };
}

export function listLinks(): Link[] {
  const addresses = new Map<string, Address>();
  for (const one of dump(Request.getAddresses, Buffer.alloc(8)).flatMap(parseAddress))
    addresses.set(`${one.link} ${one.address}/${one.prefixLength}`, one);
  const links = new Map<number, Link>();
  for (const link of dump(Request.getLinks, Buffer.alloc(16)).map(parseLink))
    links.set(link.index, link);
  for (const address of addresses.values()) links.get(address.link)?.addresses.push(address);
  return [...links.values()];
}

export const isUp = ({ flags }: Link): boolean => !!(flags & LinkFlag.up);

export function setLinkUp(index: number, up: boolean): void {
  const flags = [int32(up ? LinkFlag.up : 0), int32(LinkFlag.up)];
  request(Request.setLink, Flag.acknowledge, int32(0), int32(index), ...flags);
}

/** An IPv6 route with no gateway. */
export interface OnLinkRoute {
  prefix: string;
  prefixLength: number;
  link: number;
  /** If set, only packets from this address take the route. */
  source?: string;
}

export function changeRoute(change: "add" | "delete", route: OnLinkRoute): void {
  const [DESTINATION, SOURCE, LINK, METRIC] = [1, 2, 4, 6];
  const [MAIN_TABLE, STATIC, UNICAST] = [254, 4, 1];
  // Worse than any other route, and unusual enough that deleting can only hit our own.
  const LAST_RESORT = 0x7ffffff0;
  const { prefixLength, source } = route;
  const head = Buffer.alloc(12);
  head.set([AF_INET6, prefixLength, source ? 128 : 0, 0, MAIN_TABLE, STATIC, 0, UNICAST]);
  request(
    change === "add" ? Request.addRoute : Request.deleteRoute,
    Flag.acknowledge | (change === "add" ? Flag.create | Flag.append : 0),
    head,
    ...(source ? [attribute(SOURCE, addressBytes(source))] : []),
    attribute(DESTINATION, addressBytes(route.prefix)),
    attribute(LINK, int32(route.link)),
    attribute(METRIC, int32(LAST_RESORT)),
  );
}
