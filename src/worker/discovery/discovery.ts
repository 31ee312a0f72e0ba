/** Browses every usable link and feeds what it finds to the race, within the pools' bounds. */

import type { UsableLink } from "../../channel/orders";
import { isIpv6, MDNS_IPV4, MDNS_IPV6 } from "../../linux/address";
import { type Candidate, keyOf, Stage, staggerMs } from "../candidate";
import { speaks } from "../links";
import type { Race } from "../race";
import { orderAddresses } from "../sample";
import { Browser, type Pace, type Sighting } from "./browser";
import { Pool, type PoolOwner } from "./pool";

const ROTATE_MS = 250;
/** A server's further addresses are tried only if these have not led to it within a moment. */
const [FIRST_FEW, FEW_MS] = [4, 1000];
const SWEEP_MS = 1000;
/** What RFC 6762 §10 recommends for a host's records. */
const LONGEST_TTL_S = 120;
/** After its TTL, a candidate is asked for this often before it goes (§5.2). */
const LAST_CALLS = 3;

interface Announced {
  key: string;
  sender: string;
  candidate: Candidate;
  delayMs: number;
  browser: Browser;
  expiresAt: number;
  lastCalls: number;
}

interface Browsed {
  link: UsableLink;
  browsers: Browser[];
  stop: AbortController;
}

export class Discovery {
  readonly #race: Race;
  readonly #pace: Pace;
  readonly #mayGoDirect: boolean;
  readonly #debug: (message: string) => void;
  readonly #browsed = new Map<number, Browsed>();
  readonly #solicited: Pool<Announced>;
  readonly #unsolicited: Pool<Announced>;
  readonly #flooded = new Set<Browser>();
  #rotation: Timer | undefined;
  #sweep: Timer | undefined;

  constructor(race: Race, pace: Pace, mayGoDirect: boolean, debug: (message: string) => void) {
    this.#mayGoDirect = mayGoDirect;
    this.#race = race;
    this.#pace = pace;
    this.#debug = debug;
    const owner: PoolOwner<Announced> = {
      admit: ({ candidate, delayMs }: Announced): void => race.hold(candidate, delayMs),
      expel: ({ candidate }: Announced): void => race.release(candidate),
      progress: ({ candidate }: Announced): number => race.progress(candidate),
    };
    this.#solicited = new Pool(owner);
    this.#unsolicited = new Pool(owner);
  }

  want(wanted: boolean): void {
    this.#pace.wanted = wanted;
    for (const { browsers } of wanted ? this.#browsed.values() : [])
      for (const browser of browsers) browser.askAgain();
  }

  /** A link that has changed is browsed from the start again (RFC 6762 §5.2, §10.3). */
  setLinks(links: UsableLink[]): void {
    for (const [index, { link, stop }] of this.#browsed) {
      const current = links.find((other: UsableLink): boolean => other.index === index);
      if (current?.epoch === link.epoch && current.name === link.name) continue;
      stop.abort();
      this.#browsed.delete(index);
    }
    for (const link of links) if (!this.#browsed.has(link.index)) this.#browse(link);
  }

  #browse(link: UsableLink): void {
    const browsed: Browsed = { link, browsers: [], stop: new AbortController() };
    this.#browsed.set(link.index, browsed);
    for (const group of [MDNS_IPV6, MDNS_IPV4]) {
      if (!speaks(link, group.address)) continue;
      const browser: Browser = new Browser(group, link, {
        found: (sighting: Sighting): void => this.#found(sighting, link, browser),
        debug: (message: string): void => this.#debug(`${link.name}: ${message}`),
      });
      browsed.browsers.push(browser);
      void browser.run(this.#pace, browsed.stop.signal);
    }
  }

  #found(sighting: Sighting, link: UsableLink, browser: Browser): void {
    const { name, port, sender, isDoubtful } = sighting;
    const at = (address: string): Candidate => ({ address, port, link: link.index, name });
    const offer = (candidates: Candidate[]): void =>
      this.#offer(candidates, sighting, link, browser);
    const listed = sighting.addresses.filter((address: string): boolean => speaks(link, address));
    if (isDoubtful) {
      if (listed.includes(sender)) offer(this.#waysToDoubtful(at(sender)));
      return;
    }
    const hasLed = (): boolean =>
      listed.some((address: string): boolean => this.#race.isReached(at(address)));
    const all = orderAddresses(listed).map(at);
    offer(all.slice(0, FIRST_FEW));
    if (all.length > FIRST_FEW)
      setTimeout((): void => offer(hasLed() ? [] : all.slice(FIRST_FEW)), FEW_MS);
  }

  /** Such an answer may name only its sender, as a neighbour: whoever is that is on the link. */
  #waysToDoubtful(routed: Candidate): Candidate[] {
    const direct = { ...routed, isDirect: true };
    if (!this.#unsolicited.member(keyOf(routed))) return this.#mayGoDirect ? [direct] : [];
    // It has been heard by multicast since, and that brings every way with it.
    const needless = this.#solicited.member(keyOf(direct));
    if (needless && this.#race.progress(direct) === Stage.idle) this.#solicited.remove(needless);
    return [routed];
  }

  #offer(candidates: Candidate[], sighting: Sighting, link: UsableLink, browser: Browser): void {
    const { sender, solicited } = sighting;
    const now = performance.now();
    // A short TTL must not make us ask faster than --retry.
    const ttlMs = Math.max(Math.min(sighting.ttl, LONGEST_TTL_S) * 1000, this.#pace.retryMs);
    for (const [position, candidate] of candidates.entries()) {
      // The answer over IPv4 may come first, but IPv6 is the protocol's home.
      const place = position === 0 && !isIpv6(candidate.address) && link.linkLocal ? 1 : position;
      const key = keyOf(candidate);
      const life = { browser, expiresAt: now + ttlMs, lastCalls: 0 };
      for (const pool of [this.#solicited, this.#unsolicited]) {
        const member = pool.member(key);
        if (member && member.expiresAt < life.expiresAt) Object.assign(member, life);
      }
      this.#race.nudge(candidate);
      const applicant = { key, sender, candidate, delayMs: staggerMs(place), ...life };
      if ((solicited ? this.#solicited : this.#unsolicited).offer(applicant, now)) continue;
      this.#flooded.add(browser);
      this.#rotation ??= setTimeout((): void => this.#rotate(), ROTATE_MS);
    }
    this.#sweep ??= setInterval((): void => this.#expire(), SWEEP_MS);
  }

  #rotate(): void {
    const now = performance.now();
    const waiting = [this.#solicited.rotate(now), this.#unsolicited.rotate(now)].includes(true);
    for (const browser of this.#flooded) browser.askAgain();
    if (!waiting) this.#flooded.clear();
    this.#rotation = waiting ? setTimeout((): void => this.#rotate(), ROTATE_MS) : undefined;
  }

  /** A server that takes our connections is there, whether it is still announced or not. */
  #expire(): void {
    const now = performance.now();
    for (const pool of this.#pace.wanted ? [this.#solicited, this.#unsolicited] : []) {
      for (const member of pool.members()) {
        const { candidate, expiresAt, browser } = member;
        if (now < expiresAt || this.#race.isReached(candidate)) continue;
        if (this.#race.progress(candidate) > Stage.connecting) continue;
        if (member.lastCalls++ < LAST_CALLS) {
          browser.askAgain(pool === this.#solicited ? "oneShot" : "shared");
        } else {
          this.#debug(`${candidate.address} port ${candidate.port} is no longer announced`);
          pool.remove(member);
        }
      }
    }
  }
}
