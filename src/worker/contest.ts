/** Runs the race for one protocol: its named servers, its search, and the attempts at them. */
import type { Job, Links, NameService, UsableLink } from "../channel/orders";
import type { ServerState } from "../channel/status";
import type { ServerName } from "../linux/address";
import type { Candidate } from "./candidate";
import type { Connector } from "./connector";
import { detoursOf } from "./detours";
import type { Outcome } from "./exchange";
import { failureOf } from "./failure";
import { NamedServer } from "./named-servers";
import type { Asking, Protocol, Search, Tell } from "./protocol";
import { type Officials, onceEach, Race } from "./race";
import { sendReport } from "./report";
import type { Attempt, AttemptResult, Verdict } from "./runner";

/** What all contests share. It is kept up to date by the supervisor's orders. */
export interface Field extends Links {
  job: Job;
  connector: Connector;
  names: NameService | undefined;
  wanted: boolean;
}

/** A contest, whatever its protocol. */
export interface Running {
  race: Race;
  wantChanged(): void;
  linksChanged(): void;
  namesChanged(): void;
  /** For good. */
  stop(): void;
}

export class Contest<Reply> implements Running {
  readonly race: Race;
  readonly #protocol: Protocol<Reply>;
  readonly #field: Field;
  readonly #search: Search | undefined;
  readonly #named: NamedServer[];
  readonly #over = new AbortController();

  constructor(protocol: Protocol<Reply>, field: Field) {
    this.#protocol = protocol;
    this.#field = field;
    const { job } = field;
    const { asking } = protocol;
    const attempt: Attempt = (
      candidate: Candidate,
      stage: (stage: number) => void,
      signal: AbortSignal,
    ): Promise<AttemptResult> =>
      asking ? this.#attempt(asking, candidate, stage, signal) : new Promise((): void => {});
    const officials: Officials = {
      attempt: job.once ? onceEach(attempt) : attempt,
      detoursOf: (candidate: Candidate, isSilent: boolean): Candidate[] =>
        asking
          ? detoursOf(candidate, { links: field.links, mayGoDirect: !job.isHeld, isSilent })
          : [],
      setbackMs: (candidate: Candidate): number => protocol.setbackMs?.(candidate) ?? 0,
      report: (candidate: Candidate, { state, detail, startedAt }: Verdict): void =>
        this.#teller(candidate, startedAt)(state, detail),
    };
    this.race = new Race(officials, job.retryMs, field.wanted);
    this.race.linksChanged(field.areComing);
    this.#search = protocol.search?.(this.race, field.wanted);
    this.#search?.setLinks(field.links);
    this.#named = protocol.servers.map((server: ServerName): NamedServer => this.#follow(server));
  }

  wantChanged(): void {
    this.race.want(this.#field.wanted);
    this.#search?.want(this.#field.wanted);
  }

  linksChanged(): void {
    this.race.linksChanged(this.#field.areComing);
    this.#search?.setLinks(this.#field.links);
    this.namesChanged();
  }

  namesChanged(): void {
    for (const named of this.#named) named.refresh();
  }

  stop(): void {
    this.#over.abort();
    this.#search?.setLinks([]);
    this.race.stop();
  }

  #teller(candidate: Candidate, since: number): Tell {
    return (state: ServerState, detail: string, secret?: Buffer): void => {
      if (this.#over.signal.aborted) return;
      const milliseconds = Math.round(performance.now() - since);
      const { errand } = this.#protocol;
      sendReport({ type: "status", ...candidate, ...errand, state, detail, milliseconds }, secret);
    };
  }

  #follow(server: ServerName): NamedServer {
    const unresolved = { address: server.host, port: server.port, link: 0, name: server.host };
    const named = new NamedServer(server, this.race, {
      links: (): UsableLink[] => this.#field.links,
      names: (): NameService | undefined => this.#field.names,
      failed: (detail: string): void =>
        this.#teller(unresolved, performance.now())("unreachable", detail),
    });
    void named.run(this.#field.job.retryMs, this.#over.signal);
    return named;
  }

  /** From the route to the secret. */
  async #attempt(
    asking: Asking<Reply>,
    candidate: Candidate,
    stage: (stage: number) => void,
    signal: AbortSignal,
  ): Promise<AttemptResult> {
    const { connector } = this.#field;
    const tell = this.#teller(candidate, performance.now());
    const lease = connector.nextId();
    let outcome: Outcome<Reply>;
    try {
      const fd = await connector.connect(candidate, lease, signal);
      outcome = await asking.exchange(candidate, tell).run(fd, stage, signal);
    } catch (error) {
      outcome = signal.aborted
        ? { state: "cancelled" }
        : { state: "unreachable", ...failureOf(error) };
    }
    connector.release(lease);
    const endedAt = performance.now();
    if (outcome.state === "received") {
      const isServed = await asking.open(outcome.reply, candidate, tell);
      return { state: isServed ? "served" : "undecryptable", endedAt };
    }
    // Whether it is unreachable depends on the other ways to it, which the race knows.
    if (outcome.state !== "cancelled" && outcome.state !== "unreachable")
      tell(outcome.state, outcome.detail);
    return { ...outcome, endedAt };
  }
}
