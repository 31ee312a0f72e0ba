/** Asks for Mandos servers on one link, over one IP version, and listens for announcements. */
import { randomInt } from "node:crypto";
import type { Packet, Question } from "dns-packet";
import { causeOf } from "../../base/errors";
import { onAbort, sleep } from "../../base/wait";
import type { UsableLink } from "../../channel/orders";
import { canonicalAddress, type Endpoint, isIpv6 } from "../../linux/address";
import { adoptDatagrams, type DatagramSocket } from "../../linux/adopt";
import { openMulticast, sendDatagram } from "../../linux/sockets";
import { isOnLink } from "../links";
import { AnswerReader, SERVICE_TYPE, type Service } from "./answers";
import { Querier } from "./querier";

/** RFC 6762 §5.2: one second, then doubling, up to an hour. */
const FIRST_INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 3_600_000;
/** Machines that got their power back together must not ask in step. */
const JITTER = 0.2;
const FOLLOW_UPS_PER_SECOND = 8;
/** As long as what a multicast answer says is remembered. */
const REMEMBER_MS = 120_000;
const MAX_REMEMBERED = 256;
const BROWSE: Question[] = [{ type: "PTR", name: SERVICE_TYPE }];

export interface Sighting extends Service {
  sender: string;
  /** It answers a question of ours, which a blind flood cannot do. */
  solicited: boolean;
  /** It came by unicast from outside the link's subnets, and so perhaps from beyond the link. */
  isDoubtful: boolean;
}

export interface BrowserEvents {
  found(sighting: Sighting): void;
  debug(message: string): void;
}

export interface Pace {
  retryMs: number;
  /** Whether a secret is wanted now. */
  wanted: boolean;
}

/**
 * A one-shot question (§5.1) comes from another port than 5353, and is answered at once and by
 * unicast (§6.7). A shared one is answered by multicast, which passes filters that unicast does
 * not, but waits up to 120 ms and is held back for a second after another client's question.
 */
type Kind = "oneShot" | "shared";

export class Browser {
  readonly #group: Endpoint;
  readonly #link: UsableLink;
  readonly #events: BrowserEvents;
  readonly #answers: AnswerReader;
  /** What these say must not be pieced together with what others say. */
  readonly #doubtfulAnswers: AnswerReader;
  readonly #id = randomInt(1, 65536);
  readonly #queriers = new Map<Kind, Querier>();
  readonly #lastAsked = new Map<Kind, number>();
  /** When each doubtful sender last answered. */
  readonly #doubted = new Map<string, number>();
  #followUps = { since: 0, count: 0 };

  constructor(group: Endpoint, link: UsableLink, events: BrowserEvents) {
    this.#group = group;
    this.#link = link;
    this.#events = events;
    this.#answers = new AnswerReader(isIpv6(group.address));
    this.#doubtfulAnswers = new AnswerReader(isIpv6(group.address));
  }

  async run(pace: Pace, signal: AbortSignal): Promise<void> {
    await this.#open("oneShot", signal);
    this.#browse("oneShot");
    await this.#open("shared", signal);
    await Promise.all([this.#keepAsking(pace, signal), this.#backOff(signal)]);
  }

  /** For when an answer may have been lost in a flood, or is about to expire. */
  askAgain(kind: Kind = "oneShot"): void {
    const last = this.#lastAsked.get(kind) ?? Number.NEGATIVE_INFINITY;
    if (performance.now() - last >= FIRST_INTERVAL_MS) this.#browse(kind);
  }

  /** No event tells us when a switch starts to forward, so these never slow down beyond --retry. */
  async #keepAsking(pace: Pace, signal: AbortSignal): Promise<void> {
    const longest = Math.min(pace.retryMs, LONGEST_INTERVAL_MS);
    for (let pause = FIRST_INTERVAL_MS; !signal.aborted; pause = Math.min(pause * 2, longest)) {
      await sleep(Math.max(pause * (1 - JITTER * Math.random()), FIRST_INTERVAL_MS), signal);
      if (pace.wanted) this.#browse("oneShot");
    }
  }

  async #backOff(signal: AbortSignal): Promise<void> {
    const stretch = 1 + JITTER * Math.random();
    for (let pause = (FIRST_INTERVAL_MS / 2) * stretch; !signal.aborted; ) {
      await sleep(pause, signal);
      this.#browse("shared");
      pause = Math.min(pause * 2, LONGEST_INTERVAL_MS * stretch);
    }
  }

  async #open(kind: Kind, signal: AbortSignal): Promise<void> {
    const { index } = this.#link;
    try {
      const fd = openMulticast(this.#group, index, kind === "shared");
      let socket: DatagramSocket | undefined;
      const querier = new Querier(
        this.#group,
        {
          send: (bytes: Buffer): void => sendDatagram(fd, bytes, this.#group, index),
          close: (): void => socket?.close(),
        },
        {
          response: (packet: Packet, sender: string): void => this.#hear(packet, sender, kind),
          overrun: (): void => this.askAgain(),
          debug: (message: string): void => this.#events.debug(message),
        },
      );
      socket = await adoptDatagrams(fd, (bytes: Buffer, from: string, port: number): void => {
        const address = canonicalAddress(from.replace(/%.*/, ""));
        // §6: unicast may come from beyond the link, where nobody has seen our question.
        const isOurs =
          kind === "shared" || (bytes.length >= 2 && bytes.readUInt16BE() === this.#id);
        if (address && isOurs) querier.receive(bytes, { address, port });
      });
      this.#queriers.set(kind, querier);
      onAbort(signal, (): void => {
        this.#queriers.delete(kind);
        querier.close();
      });
    } catch (error) {
      this.#events.debug(`cannot open an mDNS socket: ${causeOf(error)}`);
    }
  }

  /** It may be a neighbour in a subnet that we lack, which a multicast answer would prove (§11). */
  #doubt(sender: string): void {
    const now = performance.now();
    const last = this.#doubted.get(sender) ?? Number.NEGATIVE_INFINITY;
    if (now - last > REMEMBER_MS) this.#followUp("shared", BROWSE);
    if (this.#doubted.size >= MAX_REMEMBERED) this.#doubted.clear();
    this.#doubted.set(sender, now);
  }

  #hear(packet: Packet, sender: string, kind: Kind): void {
    const solicited = kind === "oneShot";
    const isDoubtful = solicited && !isOnLink(this.#link, sender);
    if (isDoubtful) this.#doubt(sender);
    const { services, questions } = (isDoubtful ? this.#doubtfulAnswers : this.#answers).read(
      packet,
    );
    for (const service of services)
      this.#events.found({ ...service, sender, solicited, isDoubtful });
    // The rest is asked for in the way that has just been shown to work.
    if (questions.length > 0) this.#followUp(kind, questions);
  }

  #followUp(kind: Kind, questions: Question[]): void {
    const now = performance.now();
    if (now - this.#followUps.since >= 1000) this.#followUps = { since: now, count: 0 };
    if (this.#followUps.count++ < FOLLOW_UPS_PER_SECOND) this.#ask(kind, questions);
    else this.askAgain();
  }

  #browse(kind: Kind): void {
    this.#lastAsked.set(kind, performance.now());
    this.#ask(kind, BROWSE);
  }

  #ask(kind: Kind, questions: Question[]): void {
    this.#queriers.get(kind)?.ask(kind === "shared" ? 0 : this.#id, questions);
  }
}
