/** Where the kernel would send a packet: routes, neighbours and bridge ports. It changes nothing. */
import { addressBytes, addressText } from "./address";
import { int32 } from "./libc";
import { attribute, attributes, dump, Flag, request } from "./netlink-messages";
import { familyOf } from "./sockets";

const [GET_ROUTE, GET_NEIGHBOURS] = [26, 30];
const [DESTINATION, LINK, GATEWAY] = [1, 4, 5];
const AF_BRIDGE = 7;
/** The length of struct rtmsg, and of struct ndmsg. */
const HEAD_LENGTH = 12;

export const RouteOrigin = { advertisement: 9, dhcp: 16 } as const;

export interface Route {
  prefixLength: number;
  link: number;
  gateway: string | undefined;
  origin: number;
}

function parseRoute(body: Buffer): Route {
  const found = attributes(body.subarray(HEAD_LENGTH));
  const gateway = found.get(GATEWAY);
  return {
    prefixLength: body.readUInt8(1),
    link: found.get(LINK)?.readUInt32LE() ?? 0,
    gateway: gateway && addressText(gateway),
    origin: body.readUInt8(5),
  };
}

function lookUp(address: string, link: number, flags: number): Route | undefined {
  const bytes = addressBytes(address);
  const head = Buffer.alloc(HEAD_LENGTH);
  head.set([familyOf(address), bytes.length * 8]);
  head.writeUInt32LE(flags, 8);
  try {
    const parts = [head, attribute(DESTINATION, bytes), attribute(LINK, int32(link))];
    return request(GET_ROUTE, Flag.acknowledge, ...parts).bodies.map(parseRoute)[0];
  } catch {
    return undefined;
  }
}

/** The route of a socket that is tied to the link. Undefined when there is none. */
export function routeTo(address: string, link: number): Route | undefined {
  return lookUp(address, link, 0);
}

/** The entry of the routing table that covers the address. Undefined when none does. */
export function entryFor(address: string): Route | undefined {
  const FIB_MATCH = 0x2000;
  return lookUp(address, 0, FIB_MATCH);
}

export function defaultRoutes(): Route[] {
  return dump(GET_ROUTE, Buffer.alloc(HEAD_LENGTH))
    .map(parseRoute)
    .filter(({ prefixLength, gateway }: Route): boolean => prefixLength === 0 && !!gateway);
}

function neighbours(family: number): [link: number, found: Map<number, Buffer>][] {
  const head = Buffer.alloc(HEAD_LENGTH);
  head.writeUInt8(family);
  return dump(GET_NEIGHBOURS, head).map((body: Buffer): [number, Map<number, Buffer>] => [
    body.readInt32LE(4),
    attributes(body.subarray(HEAD_LENGTH)),
  ]);
}

/** The links on which bridges have seen the neighbour of `link` that has this address. */
export function portsTowards(address: string, link: number): number[] {
  const MAC = 2;
  const bytes = addressBytes(address);
  const [, neighbour] =
    neighbours(familyOf(address)).find(
      ([index, found]: [number, Map<number, Buffer>]): boolean =>
        index === link && !!found.get(DESTINATION)?.equals(bytes),
    ) ?? [];
  const mac = neighbour?.get(MAC);
  return neighbours(AF_BRIDGE).flatMap(([port, found]: [number, Map<number, Buffer>]): number[] =>
    mac && found.get(MAC)?.equals(mac) ? [port] : [],
  );
}
