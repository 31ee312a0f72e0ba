/** Turns the mDNS responses heard on one link into servers (RFC 6763). No sockets, no clock. */
import type { Answer, Packet, Question } from "dns-packet";
import { canonicalAddress, isIpv6, isLinkLocal, isNeighbourly } from "../../linux/address";
import { sample } from "../sample";
import { DOT_IN_LABEL } from "./querier";

export const SERVICE_TYPE = "_mandos._tcp.local";

const MAX_SERVICES_PER_PACKET = 16;
const MAX_REMEMBERED = 64;

export interface Service {
  /** The instance name, as the peer chose it. */
  name: string;
  port: number;
  /** Link-local ones first, since they need no route. */
  addresses: string[];
  /** For how many seconds all this holds. */
  ttl: number;
}

export interface Reading {
  services: Service[];
  /** What the response left out. */
  questions: Question[];
}

interface Located {
  name: string;
  port: number;
  host: string;
  ttl: number;
}

interface Host {
  addresses: Set<string>;
  ttl: number;
}

/** RFC 6762 §16: only ASCII letters match in either case. */
const fold = (name: string): string =>
  name.replace(/[A-Z]+/g, (letters: string): string => letters.toLowerCase());

const isInstance = (name: string): boolean => fold(name).endsWith(`.${SERVICE_TYPE}`);
const instanceOf = (name: string): string => name.slice(0, -SERVICE_TYPE.length - 1);

/** By folded name. */
interface Records {
  pointers: Map<string, string>;
  located: Map<string, Located>;
  hosts: Map<string, Host>;
}

function sort({ answers = [], additionals = [] }: Packet): Records {
  const { pointers, located, hosts }: Records = {
    pointers: new Map(),
    located: new Map(),
    hosts: new Map(),
  };
  for (const record of [...answers, ...additionals] satisfies Answer[]) {
    // A TTL of zero is a goodbye. Anyone can forge one, so we let failed connections tell us.
    if (record.type === "OPT" || !record.ttl) continue;
    const { name, ttl } = record;
    if (record.type === "SRV" && isInstance(name) && record.data.port !== 0) {
      located.set(fold(name), { name, port: record.data.port, host: record.data.target, ttl });
    } else if (record.type === "PTR" && fold(name) === SERVICE_TYPE && isInstance(record.data)) {
      pointers.set(fold(record.data), record.data);
    } else if (record.type === "AAAA" || record.type === "A") {
      const address = canonicalAddress(record.data);
      if (!address || !isNeighbourly(address)) continue;
      const known = hosts.get(fold(name));
      const addresses = (known?.addresses ?? new Set<string>()).add(address);
      hosts.set(fold(name), { addresses, ttl: Math.min(ttl, known?.ttl ?? ttl) });
    }
  }
  return { pointers, located, hosts };
}

function serviceOf({ name, port, ttl }: Located, host: Host): Service {
  const addresses = [...host.addresses].sort(
    (a: string, b: string): number => Number(isLinkLocal(b)) - Number(isLinkLocal(a)),
  );
  return { name: instanceOf(name), port, addresses, ttl: Math.min(ttl, host.ttl) };
}

export class AnswerReader {
  readonly #isOverIpv6: boolean;
  /** Oldest first. A host's addresses may come later than its service, and in several packets. */
  readonly #remembered = new Map<string, Located>();

  constructor(isOverIpv6: boolean) {
    this.#isOverIpv6 = isOverIpv6;
  }

  read(packet: Packet): Reading {
    const { pointers, located, hosts } = sort(packet);
    const questions: Question[] = [];
    for (const key of located.keys()) pointers.delete(key);
    for (const name of sample([...pointers.values()], MAX_SERVICES_PER_PACKET)) {
      const label = instanceOf(name).replaceAll(".", DOT_IN_LABEL);
      questions.push({ type: "SRV", name: `${label}.${SERVICE_TYPE}` });
    }
    for (const [key, one] of sample([...located], MAX_SERVICES_PER_PACKET)) {
      this.#remembered.delete(key);
      this.#remembered.set(key, one);
      // The family that brought the answer is the one that is known to work.
      const given = [...(hosts.get(fold(one.host))?.addresses ?? [])];
      if (!given.some((address: string): boolean => isIpv6(address) === this.#isOverIpv6))
        questions.push({ type: "AAAA", name: one.host }, { type: "A", name: one.host });
    }
    for (const key of [...this.#remembered.keys()].slice(0, -MAX_REMEMBERED))
      this.#remembered.delete(key);
    const services = [...this.#remembered.values()].flatMap((one: Located): Service[] => {
      const host = hosts.get(fold(one.host));
      return host ? [serviceOf(one, host)] : [];
    });
    return { services: sample(services, MAX_SERVICES_PER_PACKET), questions };
  }
}
