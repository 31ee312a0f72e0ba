/** A link's dealings with IPv6 routers: how often it asks for one, and what their answers change. */
import { causeOf } from "../../base/errors";
import { debug, say } from "../../base/log";
import { isUp, type Link, listLinks } from "../../linux/netlink";
import { capSysctl, readSysctl, writeSysctl } from "./sysctl";

/** Left alone, the kernel's pauses grow to an hour. */
const LONGEST_SOLICITATION_PAUSE_S = 8;

const solicitation = ({ name }: Link): string =>
  `net/ipv6/conf/${name}/router_solicitation_max_interval`;
const mtu = ({ name }: Link): string => `net/ipv6/conf/${name}/mtu`;

/** All that an advertisement sets (RFC 4861 §6.3.4) and that stays when the link goes down. */
const advertised = (link: Link): string[] => [
  mtu(link),
  `net/ipv6/conf/${link.name}/hop_limit`,
  `net/ipv6/neigh/${link.name}/base_reachable_time_ms`,
  `net/ipv6/neigh/${link.name}/gc_stale_time`,
  `net/ipv6/neigh/${link.name}/retrans_time_ms`,
];

interface FoundDown {
  deviceMtu: number;
  values: (string | undefined)[];
  wasRaised: boolean;
}

export class Routers {
  /** Undefined for a link that was up, and so heard its routers without us. */
  readonly #found = new Map<number, FoundDown | undefined>();
  readonly #hurried = new Map<number, (name: string) => void>();

  /** Must see each link before anything of ours raises it. */
  note(links: Link[]): void {
    for (const link of links) {
      const known = this.#found.get(link.index);
      if (known) known.wasRaised ||= isUp(link);
      if (this.#found.has(link.index)) continue;
      const values = isUp(link) ? undefined : advertised(link).map(readSysctl);
      this.#found.set(link.index, values && { deviceMtu: link.mtu, values, wasRaised: false });
    }
  }

  look(): void {
    try {
      this.note(listLinks());
    } catch (error) {
      debug(`cannot read the links: ${causeOf(error)}`);
    }
  }

  /** Keeps the link asking until a router answers, which may be long after the carrier came. */
  hurry(link: Link): void {
    if (!this.#hurried.has(link.index))
      this.#hurried.set(link.index, capSysctl(solicitation(link), LONGEST_SOLICITATION_PAUSE_S));
  }

  /** For when the links are down again. One that stays in use keeps what its router told it. */
  restore(): void {
    try {
      for (const link of listLinks()) {
        this.#hurried.get(link.index)?.(solicitation(link));
        const found = this.#found.get(link.index);
        if (!found?.wasRaised || isUp(link)) continue;
        for (const [position, name] of advertised(link).entries()) {
          const value = found.values[position];
          const followsDevice = name === mtu(link) && link.mtu !== found.deviceMtu;
          if (value && !followsDevice && readSysctl(name) !== value) writeSysctl(name, value);
        }
      }
    } catch (error) {
      say(`cannot restore the links' settings: ${causeOf(error)}`);
    }
  }
}
