/** Finds luksrku servers: whoever answers a broadcast of our host's UUID claims to know us. */
import { causeOf } from "../../base/errors";
import { Bell } from "../../base/wait";
import type { Subnet, UsableLink } from "../../channel/orders";
import { isIpv6, isNeighbourly } from "../../linux/address";
import { adoptDatagrams } from "../../linux/adopt";
import { openBroadcast, sendDatagram } from "../../linux/sockets";
import { type Candidate, keyOf } from "../candidate";
import { type Applicant, Pool, TURN_MS } from "../discovery/pool";
import type { Search } from "../protocol";
import type { Race } from "../race";

const MAGIC: Buffer = Buffer.from("46f2f6c663122e00a08aae420c51f565", "hex");
const EVERYONE = "255.255.255.255";
const FIRST_PAUSE_MS = 1000;
/** Of one link. A server in another subnet could not answer the others. */
const MAX_SOURCES = 4;

export interface Call {
  hostUuid: string;
  port: number;
  /** The pause between broadcasts doubles up to this. */
  longestPauseMs: number;
  wanted: boolean;
  debug(message: string): void;
}

interface Answer extends Applicant {
  candidate: Candidate;
}

export class Broadcast implements Search {
  readonly #race: Race;
  readonly #call: Call;
  readonly #pool: Pool<Answer>;
  readonly #wanting = new Bell();
  /** By link, state of the link, and our address. */
  readonly #callers = new Map<string, AbortController>();
  #rotation: Timer | undefined;

  constructor(race: Race, call: Call) {
    this.#race = race;
    this.#call = call;
    this.#pool = new Pool({
      admit: ({ candidate }: Answer): void => race.hold(candidate, 0),
      expel: ({ candidate }: Answer): void => race.release(candidate),
      progress: ({ candidate }: Answer): number => race.progress(candidate),
    });
  }

  want(wanted: boolean): void {
    this.#call.wanted = wanted;
    this.#wanting.ring();
  }

  setLinks(links: UsableLink[]): void {
    const stale = new Set(this.#callers.keys());
    for (const link of links) {
      const sources = link.subnets.filter(({ address }: Subnet): boolean => !isIpv6(address));
      for (const { address } of sources.slice(0, MAX_SOURCES)) {
        const key = `${link.index} ${link.epoch} ${address}`;
        stale.delete(key);
        if (this.#callers.has(key)) continue;
        const stop = new AbortController();
        this.#callers.set(key, stop);
        void this.#keepCalling(link, address, stop.signal);
      }
    }
    for (const key of stale) {
      this.#callers.get(key)?.abort();
      this.#callers.delete(key);
    }
  }

  async #keepCalling(
    { index, name }: UsableLink,
    source: string,
    signal: AbortSignal,
  ): Promise<void> {
    const { hostUuid, port, longestPauseMs, debug } = this.#call;
    const question = Buffer.concat([MAGIC, Buffer.from(hostUuid.replaceAll("-", ""), "hex")]);
    const hear = (bytes: Buffer, address: string): void => {
      if (bytes.equals(MAGIC) && isNeighbourly(address))
        this.#enter({ address, port, link: index, name: address });
    };
    const open = async (): Promise<{ fd: number; close(): void }> => {
      const fd = openBroadcast(source, index);
      const socket = await adoptDatagrams(fd, hear);
      return { fd, close: (): void => socket.close() };
    };
    let socket: Awaited<ReturnType<typeof open>> | undefined;
    for (let pause = FIRST_PAUSE_MS; !signal.aborted; ) {
      if (!this.#call.wanted) {
        await this.#wanting.wait(signal);
        continue;
      }
      try {
        socket ??= await open();
        sendDatagram(socket.fd, question, { address: EVERYONE, port }, index);
        debug(`${name}: asked for a luksrku server from ${source}`);
      } catch (error) {
        debug(`${name}: cannot ask for a luksrku server: ${causeOf(error)}`);
      }
      // Machines that have started together must not stay in step.
      await this.#wanting.wait(signal, pause * (1 - Math.random() / 4));
      pause = Math.max(Math.min(pause * 2, longestPauseMs), FIRST_PAUSE_MS);
    }
    socket?.close();
  }

  #enter(candidate: Candidate): void {
    this.#race.nudge(candidate);
    const answer = { key: keyOf(candidate), sender: candidate.address, candidate };
    if (!this.#pool.offer(answer, performance.now()))
      this.#rotation ??= setTimeout((): void => this.#rotate(), TURN_MS);
  }

  #rotate(): void {
    const areWaiting = this.#pool.rotate(performance.now());
    this.#rotation = areWaiting ? setTimeout((): void => this.#rotate(), TURN_MS) : undefined;
  }
}
