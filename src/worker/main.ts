/** The unprivileged process: the only one that parses bytes from the network. */
import { causeOf, Fatal } from "../base/errors";
import { FrameReader } from "../channel/frames";
import type { Job, NameService, Order, UsableLink } from "../channel/orders";
import { type KeyFile, type KeyFiles, type KeyRole, mapRoles } from "../keys/files";
import { loadTlsKey } from "../keys/tls-key";
import type { ServerName } from "../linux/address";
import { dropPrivileges } from "../linux/privileges";
import type { Decrypter } from "../openpgp/decrypt";
import { parsePriority } from "../tls/priority";
import type { Identity } from "../tls/schemes";
import { keyId } from "../tls/spki";
import { isShare } from "../volumes/bundle";
import type { Candidate } from "./candidate";
import { Connector } from "./connector";
import { detoursOf } from "./detours";
import { Discovery } from "./discovery/discovery";
import { Line } from "./line";
import { Attempts, type Credentials } from "./mandos/attempt";
import { NamedServer } from "./named-servers";
import { type Officials, onceEach, Race } from "./race";
import { sendReport } from "./report";
import type { Attempt, AttemptResult, Verdict } from "./runner";

const nextTurn = (): Promise<void> =>
  new Promise((resolve: () => void): void => void setImmediate(resolve));

async function loadDecrypter(files: KeyFiles, job: Job): Promise<Decrypter> {
  const { loadPgpKeys } = await import("../keys/pgp-key");
  const { Decrypter } = await import("../openpgp/decrypt");
  const keys = await loadPgpKeys(files.pubkey, files.seckey);
  // Otherwise anyone with our public key could make up a whole set.
  return new Decrypter(keys, job.requireSignature, (secret: Buffer): string | undefined =>
    isShare(secret) ? "a share must be" : undefined,
  );
}

/** Keys are parsed after the first packets have left, while the server is busy forking. */
function loadCredentials(job: Job, keys: NonNullable<Job["keys"]>): Credentials {
  const files = mapRoles(
    (role: KeyRole): KeyFile => ({
      path: keys[role].path,
      bytes: Buffer.from(keys[role].data, "base64"),
    }),
  );
  const identity = nextTurn().then(
    (): Promise<Identity> => loadTlsKey(files.tlsPubkey, files.tlsPrivkey),
  );
  const decrypter = identity
    .then(nextTurn)
    .then((): Promise<Decrypter> => loadDecrypter(files, job));
  decrypter.then(
    async (): Promise<void> => sendReport({ type: "ready", keyId: keyId((await identity).spki) }),
    (error: unknown): void => {
      if (!(error instanceof Fatal)) throw error;
      sendReport({ type: "bad keys", cause: error.message, remedy: error.remedy });
      process.exit(0);
    },
  );
  return { identity, decrypter, policy: parsePriority(job.priority) };
}

class Worker {
  readonly #attempts: Attempts;
  readonly #connector: Connector;
  readonly #race: Race;
  readonly #discovery: Discovery | undefined;
  readonly #named: NamedServer[];
  #names: NameService | undefined;

  constructor({ job, links, areComing, wanted, suspects }: Order & { type: "start" }) {
    const debug = (message: string): void => {
      if (job.debug) sendReport({ type: "debug", message });
    };
    const line = new Line(suspects);
    this.#connector = new Connector(job.isHeld, (address: string): void =>
      this.#race.routeFreed(address),
    );
    this.#connector.links = links;
    const attempts = new Attempts(this.#connector, line, debug);
    const credentials = job.keys && loadCredentials(job, job.keys);
    if (!credentials) sendReport({ type: "ready", keyId: "" });
    this.#attempts = attempts;
    const attempt: Attempt = (
      candidate: Candidate,
      stage: (stage: number) => void,
      signal: AbortSignal,
    ): Promise<AttemptResult> =>
      credentials
        ? attempts.run(candidate, credentials, stage, signal)
        : new Promise((): void => {});
    const mayGoDirect = !job.isHeld;
    const officials: Officials = {
      attempt: job.once ? onceEach(attempt) : attempt,
      detoursOf: (candidate: Candidate, isSilent: boolean): Candidate[] =>
        credentials
          ? detoursOf(candidate, { links: this.#connector.links, mayGoDirect, isSilent })
          : [],
      setbackMs: (candidate: Candidate): number => line.setbackMs(candidate),
      report: (candidate: Candidate, { state, detail, startedAt }: Verdict): void =>
        attempts.report(candidate, state, detail, startedAt),
    };
    this.#race = new Race(officials, job.retryMs, wanted);
    this.#race.linksChanged(areComing);
    this.#discovery = job.discover
      ? new Discovery(this.#race, { retryMs: job.retryMs, wanted }, mayGoDirect, debug)
      : undefined;
    this.#discovery?.setLinks(links);
    this.#named = job.servers.map(
      (server: ServerName): NamedServer => this.#follow(server, job.retryMs),
    );
  }

  #follow(server: ServerName, retryMs: number): NamedServer {
    const attempts = this.#attempts;
    const unresolved = { address: server.host, port: server.port, link: 0, name: server.host };
    const named = new NamedServer(server, this.#race, {
      links: (): UsableLink[] => this.#connector.links,
      names: (): NameService | undefined => this.#names,
      failed: (detail: string): void =>
        attempts.report(unresolved, "unreachable", detail, performance.now()),
    });
    void named.run(retryMs, new AbortController().signal);
    return named;
  }

  obey(order: Order): void {
    if (order.type === "want") {
      this.#race.want(order.wanted);
      this.#discovery?.want(order.wanted);
    }
    if (order.type === "leased") this.#connector.leaseGranted(order.id, order.isOnlyRoute);
    if (order.type === "released") this.#connector.leaseEnded(order.id);
    if (order.type === "path") this.#connector.pathGiven(order.id, order.path);
    if (order.type === "ping") sendReport({ type: "pong" });
    if (order.type === "names") this.#names = order.names;
    if (order.type === "links") {
      this.#connector.links = order.links;
      this.#race.linksChanged(order.areComing);
      this.#discovery?.setLinks(order.links);
    }
    if (order.type === "names" || order.type === "links")
      for (const named of this.#named) named.refresh();
  }
}

function crash(error: unknown): never {
  sendReport({ type: "crashed", message: causeOf(error) });
  process.exit(1);
}

async function work(): Promise<number> {
  if (!dropPrivileges()) sendReport({ type: "unconfined" });
  const frames = new FrameReader();
  let worker: Worker | undefined;
  for await (const chunk of Bun.stdin.stream()) {
    for (const { message } of frames.push(chunk)) {
      const order = message as Order;
      if (order.type === "start") worker = new Worker(order);
      else worker?.obey(order);
    }
  }
  return 0;
}

/** Runs until the supervisor closes the pipe or dies. */
export function main(): Promise<number> {
  process.on("uncaughtException", crash);
  process.on("unhandledRejection", crash);
  return work().catch(crash);
}
