/** The privileged side of a fetch: it runs the network and the worker, and undoes both. */
import { Exit, explain, Fatal } from "../base/errors";
import { debug, say } from "../base/log";
import { sleep } from "../base/wait";
import type { Job, Suspect, UsableLink } from "../channel/orders";
import type { Report } from "../channel/reports";
import { keyOf, type Place } from "../channel/status";
import { canonicalAddress, type ServerName } from "../linux/address";
import type { TangRequest } from "../volumes/clevis/pin";
import type { Access, NetworkState } from "./network/access";
import { NameFiles } from "./network/name-service";
import { labelOf, type ServerNews } from "./server-news";
import { type Ending, WorkerLife } from "./worker-life";
import { takeWorker } from "./worker-process";

const MAX_FAILED_STARTS = 3;
const FIRST_RESTART_PAUSE_MS = 100;
const LONGEST_RESTART_PAUSE_MS = 10_000;
/** It doubles after each silent worker, so that a machine that is merely slow gets through. */
const FIRST_PATIENCE_S = 10;
const LONGEST_PATIENCE_S = 160;
const MAX_SUSPECTS = 256;

export interface Observer {
  ready(keyId: string): void;
  network(state: NetworkState): void;
  /** `secret` is empty unless the state is "served". */
  status(status: ServerNews, secret: Buffer): void;
}

export class Supervisor {
  readonly #observer: Observer;
  readonly #network: Access;
  /** Outlives a link's carrier, so that a server keeps its label. */
  readonly #linkNames = new Map<number, string>();
  readonly #suspects = new Map<string, Suspect>();
  #job: Job;
  #requests: TangRequest[] | undefined;
  #nameFiles: NameFiles | undefined;
  #worker: WorkerLife | undefined;
  #links: UsableLink[] = [];
  #areLinksComing = true;
  #sentNames = "";
  #wanted = true;
  #isReady = false;
  #hasWarned = false;

  constructor(job: Job, network: Access, observer: Observer) {
    this.#job = job;
    this.#observer = observer;
    this.#network = network;
    this.#noteNames();
  }

  /** They replace all earlier ones. */
  askTang(requests: TangRequest[]): void {
    this.#requests = requests;
    this.#noteNames();
    this.#sendNames();
    this.#worker?.order({ type: "tang", requests });
  }

  /** While no secret is wanted, the servers are left in peace. */
  want(wanted: boolean): void {
    if (wanted !== this.#wanted) this.#worker?.order({ type: "want", wanted });
    this.#wanted = wanted;
  }

  /** Runs until the abort or a fatal error. Either way, the network is as we found it afterwards. */
  async run(signal: AbortSignal): Promise<void> {
    const working = this.#keepWorker(signal);
    this.#network.start((state: NetworkState): void => this.#networkChanged(state));
    try {
      await working;
    } finally {
      await this.#network.restore();
    }
  }

  #noteNames(): void {
    const { servers, luksrku } = this.#job;
    const ofTang = (this.#requests ?? []).map(({ server }: TangRequest): ServerName => server);
    const names = [...servers, ...(luksrku?.servers ?? []), ...ofTang].flatMap(
      ({ host }: ServerName): string[] => (canonicalAddress(host) ? [] : [host]),
    );
    this.#nameFiles = names.length > 0 ? new NameFiles([...new Set(names)]) : undefined;
  }

  #networkChanged(state: NetworkState): void {
    this.#links = state.usable;
    this.#areLinksComing = state.isComingUp;
    for (const { index, name } of state.usable) this.#linkNames.set(index, name);
    debug(
      `usable links: ${state.usable.map(({ name }: UsableLink): string => name).join(", ") || "none"}`,
    );
    this.#worker?.order({ type: "links", links: state.usable, areComing: state.isComingUp });
    this.#sendNames();
    this.#observer.network(state);
  }

  /** A peer that can crash the worker must not be able to end the unlock. */
  async #keepWorker(signal: AbortSignal): Promise<void> {
    let failedStarts = 0;
    let patience = FIRST_PATIENCE_S;
    for (let pause = FIRST_RESTART_PAUSE_MS; !signal.aborted; ) {
      const { reason, wasSilent, decrypting } = await this.#runWorker(patience, signal);
      if (signal.aborted) return;
      // The kernel kills the worker first when memory is short, as during a typed passphrase's Argon2.
      failedStarts = this.#isReady || wasSilent || reason === "SIGKILL" ? 0 : failedStarts + 1;
      if (failedStarts >= MAX_FAILED_STARTS) throw new Fatal(`the worker cannot start (${reason})`);
      if (wasSilent) patience = Math.min(patience * 2, LONGEST_PATIENCE_S);
      const blame = decrypting ? this.#suspect(decrypting) : "";
      if (pause < LONGEST_RESTART_PAUSE_MS)
        say(`the worker ended (${reason}); starting another${blame}`);
      await sleep(pause, signal);
      pause = Math.min(pause * 2, LONGEST_RESTART_PAUSE_MS);
    }
  }

  async #runWorker(patience: number, signal: AbortSignal): Promise<Ending> {
    const worker = new WorkerLife(takeWorker(), patience, (): void => this.#sendNames());
    this.#worker = worker;
    this.#isReady = false;
    this.#sentNames = "";
    const suspects = [...this.#suspects.values()];
    worker.order({
      type: "start",
      job: this.#job,
      links: this.#links,
      areComing: this.#areLinksComing,
      wanted: this.#wanted,
      suspects,
    });
    this.#sendNames();
    if (this.#requests) worker.order({ type: "tang", requests: this.#requests });
    try {
      return await worker.run(
        (report: Report, payload: Buffer): void => this.#handle(report, payload),
        signal,
      );
    } finally {
      this.#worker = undefined;
      this.#network.routes?.releaseAll();
    }
  }

  /** Returns what to tell the console. */
  #suspect(place: Place): string {
    const key = keyOf(place);
    const strikes = (this.#suspects.get(key)?.strikes ?? 0) + 1;
    this.#suspects.delete(key);
    this.#suspects.set(key, { ...place, strikes });
    const [oldest = key] = this.#suspects.keys();
    if (this.#suspects.size > MAX_SUSPECTS) this.#suspects.delete(oldest);
    return `, which will ask ${labelOf({ ...place, linkName: this.#linkNames.get(place.link) })} last`;
  }

  /** The files change as DHCP comes up, and no event tells us. */
  #sendNames(): void {
    const names = this.#nameFiles?.read(this.#links);
    if (!names) return;
    names.servers = names.servers.filter(
      (server: Place): boolean => !("refusal" in (this.#network.pathTo?.(server) ?? {})),
    );
    const text = JSON.stringify(names);
    if (text !== this.#sentNames) this.#worker?.order({ type: "names", names });
    this.#sentNames = text;
  }

  #handle(report: Report, payload: Buffer): void {
    if (report.type === "bad keys") {
      const fault = new Fatal(report.cause, Exit.keys, report.remedy);
      if (!this.#job.luksrku && !this.#job.clevis) throw fault;
      // That worker ends, and the next one does without Mandos.
      say(explain(fault));
      this.#job = { ...this.#job, keys: undefined, servers: [], discover: false };
    }
    if (report.type === "debug") debug(report.message);
    if (report.type === "unconfined" && !this.#hasWarned) {
      this.#hasWarned = true;
      say("the worker is not confined: this kernel offers no seccomp filter; going on without");
    }
    if (report.type === "status")
      this.#observer.status({ ...report, linkName: this.#linkNames.get(report.link) }, payload);
    if (report.type === "release") {
      this.#network.routes?.release(report.id);
      this.#worker?.order({ type: "released", id: report.id });
    }
    if (report.type === "ready" && !this.#isReady) {
      this.#isReady = true;
      this.#observer.ready(report.keyId);
    }
    if (report.type === "path") {
      const path = this.#network.pathTo?.(report) ?? { refusal: "no path is needed" };
      this.#worker?.order({ type: "path", id: report.id, path });
    }
    if (report.type === "lease") {
      const link = this.#links.find(({ index }: UsableLink): boolean => index === report.link);
      const isOnlyRoute = !!link && !!this.#network.routes?.lease(report.id, report.address, link);
      this.#worker?.order({ type: "leased", id: report.id, isOnlyRoute });
    }
  }
}
