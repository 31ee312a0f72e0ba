/** IP addresses as text and as bytes, and HOST:PORT as people write it. */
import { packAddress, unpackAddress } from "./inet";

export interface Endpoint {
  address: string;
  port: number;
}

/** A server that the user named. `host` is an address in canonical form, or a host name. */
export interface ServerName {
  host: string;
  port: number;
  /** The link after `%`, by name or index. */
  zone?: string;
}

/** RFC 6762 §3. */
export const MDNS_IPV6: Endpoint = { address: "ff02::fb", port: 5353 };
export const MDNS_IPV4: Endpoint = { address: "224.0.0.251", port: 5353 };

const HOST_NAME = /^(?=.{1,254}$)(\w([\w-]{0,61}\w)?\.)*[a-z_]([\w-]{0,61}\w)?\.?$/i;

export function isIpv6(address: string): boolean {
  return address.includes(":");
}

/** The one spelling of an address (RFC 5952), or undefined when the text is not an address. */
export function canonicalAddress(text: string): string | undefined {
  const bytes = packAddress(text);
  // Debian's server shows its IPv4 clients in the mapped form, so people copy it.
  return bytes && unpackAddress(bytes).replace(/^::ffff:(?=[\d.]+\.\d+$)/, "");
}

export function isHost(text: string): boolean {
  return canonicalAddress(text) !== undefined || HOST_NAME.test(text);
}

export function addressBytes(address: string): Buffer {
  const bytes = packAddress(address);
  if (!bytes) throw new Error(`"${address}" is not an IP address`);
  return bytes;
}

export const addressText: (bytes: Buffer) => string = unpackAddress;

export function sharesPrefix(first: string, second: string, length: number): boolean {
  if (isIpv6(first) !== isIpv6(second)) return false;
  const spare = BigInt((isIpv6(first) ? 128 : 32) - length);
  const prefix = (address: string): bigint =>
    BigInt(`0x${addressBytes(address).toString("hex")}`) >> spare;
  return prefix(first) === prefix(second);
}

export function isLinkLocal(address: string): boolean {
  return /^fe[89ab][\da-f]:/.test(address);
}

/** False for the addresses that a neighbour cannot have: loopback, multicast, unspecified. */
export function isNeighbourly(address: string): boolean {
  return !/^(::|ff[\da-f]{2}:|0:|(0|127|22[4-9]|2[3-5]\d)\.)/.test(address);
}

export function parsePort(text: string): number {
  const port = /^\d{1,5}$/.test(text) ? Number(text) : 0;
  if (port < 1 || port > 65535) throw new Error(`"${text}" is not a port from 1 to 65535`);
  return port;
}

/** The last colon splits, as in Debian's client. Brackets and `%link` are understood too. */
export function parseServerName(text: string): ServerName {
  const [, place, portText = ""] = /^(.+):([^:\]]*)$/s.exec(text.trim()) ?? [];
  if (place === undefined) throw new Error("it must be HOST:PORT");
  const bare = place.replace(/^\[(.*)\](%.*)?$/, "$1$2");
  const [, hostText = "", zone] = /^([^%]*)(?:%(.*))?$/s.exec(bare) ?? [];
  const address = canonicalAddress(hostText);
  if (address === undefined && !HOST_NAME.test(hostText)) {
    if (canonicalAddress(text.trim().split("%")[0] ?? "")) throw new Error("it lacks a port");
    throw new Error(`"${hostText}" is neither an IP address nor a host name`);
  }
  const server = { host: address ?? hostText, port: parsePort(portText) };
  if (zone === undefined) return server;
  if (!isLinkName(zone)) throw new Error(`"${zone}" is not an interface name`);
  return { ...server, zone };
}

/** As `parseServerName`, where the port may be left out. An IPv6 address needs brackets to take one. */
export function parseHost(text: string, defaultPort: number): ServerName {
  const place = text.trim();
  if (place === "") throw new Error("it is empty");
  const hasPort = /^(\[.*\][^:]*|[^:]*):[^:\]]*$/s.test(place);
  return parseServerName(hasPort ? place : `${place}:${defaultPort}`);
}

export function formatServerName({ host, port, zone }: ServerName): string {
  const place = zone === undefined ? host : `${host}%${zone}`;
  return isIpv6(host) ? `[${place}]:${port}` : `${place}:${port}`;
}

/** What the kernel allows. */
export function isLinkName(name: string): boolean {
  return /^[^\s/:\p{Cc}]+$/u.test(name) && Buffer.byteLength(name) <= 15;
}
