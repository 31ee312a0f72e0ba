/** One look at every server, for `check` and `discover`. */
import { Bell } from "../base/wait";
import type { UsableLink } from "../channel/orders";
import type { Settings } from "../settings/table";
import { isShare } from "../volumes/bundle";
import type { TangRequest } from "../volumes/clevis/pin";
import { isEmpty, type Means } from "./means";
import type { Access, NetworkState } from "./network/access";
import { labelOf, type ServerNews } from "./server-news";
import { jobFor, networkFor, type Reach } from "./session";
import { Supervisor } from "./supervisor";

/** Long enough for the second round of mDNS questions to be answered. */
const QUIET_MS = 1500;
/** A link that has just been raised takes a moment to get its carrier. */
const LINK_PATIENCE_MS = 5000;
/** A luksrku server ignores an address for 15 s after each broadcast that it has heard from there. */
export const LUKSRKU_PATIENCE_MS = 18_000;
const MAX_SERVERS = 256;
const MAX_SECRET_BYTES = 32 * 2 ** 20;

export interface Surveyed extends ServerNews {
  secret: Buffer | undefined;
}

export interface Questions extends Means {
  requests?: TangRequest[];
}

export interface Survey {
  servers: Surveyed[];
  /** Every link that was usable at some time. */
  links: string[];
  /** Why none was. */
  linkProblem: string | undefined;
}

/** One server may show under several addresses, on several links, and as named and as announced. */
export function byServer<T extends ServerNews>(all: T[]): T[][] {
  const isSame = (a: T, b: T): boolean =>
    a.port === b.port &&
    a.protocol === b.protocol &&
    a.request === b.request &&
    ((a.name === b.name && (a.link === b.link || a.address === b.address)) ||
      (a.address === b.address && (a.link === 0 || b.link === 0)));
  let groups: T[][] = [];
  for (const one of all) {
    const isKin = (group: T[]): boolean => group.some((other: T): boolean => isSame(one, other));
    const others = groups.filter((group: T[]): boolean => !isKin(group));
    groups = [...others, [...groups.filter(isKin).flat(), one]];
  }
  return groups;
}

/**
 * Without means the servers are only listed. `way` holds us to given paths, or says how far we may
 * change the network: by default, links that are down are raised for the while. `isPatient` waits
 * for an approval even when another server has served us.
 */
export async function survey(
  settings: Settings,
  means: Questions,
  limitMs: number,
  signal: AbortSignal,
  way: Access | Reach = "links",
  isPatient: boolean = false,
): Promise<Survey> {
  const servers = new Map<string, Surveyed>();
  const links = new Set<string>();
  const changed = new Bell();
  const startedAt = performance.now();
  let newsAt = startedAt;
  let linkProblem: string | undefined;
  let secretBytes = 0;
  const delay = Math.min(settings.delay, limitMs / 2000);
  const isHeld = typeof way !== "string";
  const job = { ...jobFor({ ...settings, retry: 3600 }, means), once: true, isHeld };
  const supervisor = new Supervisor(job, isHeld ? way : networkFor({ ...settings, delay }, way), {
    ready: (): void => {},
    network({ usable, problem }: NetworkState): void {
      if (usable.some(({ name }: UsableLink): boolean => !links.has(name)))
        newsAt = performance.now();
      for (const { name } of usable) links.add(name);
      linkProblem = problem;
      changed.ring();
    },
    status(status: ServerNews, secret: Buffer): void {
      const key = `${labelOf(status)} ${status.request}`;
      const known = servers.get(key);
      if (known ? known.secret : servers.size >= MAX_SERVERS) return;
      if (!known) newsAt = performance.now();
      secretBytes += secret.length;
      const isKept = status.state === "served" && secretBytes <= MAX_SECRET_BYTES;
      servers.set(key, { ...status, secret: isKept ? Buffer.from(secret) : undefined });
      changed.ring();
    },
  });

  const { requests = [] } = means;
  if (requests.length > 0) supervisor.askTang(requests);

  const isComplete = (): boolean => {
    const all = [...servers.values()];
    const hasSecret = all.some(
      ({ secret, protocol }: Surveyed): boolean =>
        !!secret && !isShare(secret) && protocol === "mandos",
    );
    const isOpen = (one: Surveyed, _: number, server: Surveyed[]): boolean => {
      // An approval may still come, which matters only while there is no other way to unlock.
      if (one.state !== "found") return one.state === "waiting" && (isPatient || !hasSecret);
      // Once a named server has been reached on some link, the news of it bears that link.
      const stands = ({ address, state }: Surveyed): boolean =>
        address === one.address && state !== "found" && state !== "unreachable";
      return one.link !== 0 || !server.some(stands);
    };
    const isPending = (server: Surveyed[]): boolean =>
      server.some(isOpen) && !server.some(({ secret }: Surveyed): boolean => !!secret);
    if (!isEmpty(means) && byServer(all).some(isPending)) return false;
    const isHeard = (id: string): boolean =>
      all.some(({ protocol, request }: Surveyed): boolean => (request || protocol) === id);
    if (!requests.every(({ id }: TangRequest): boolean => isHeard(id))) return false;
    if (job.luksrku && !isHeard("luksrku"))
      return performance.now() - startedAt >= LUKSRKU_PATIENCE_MS;
    const isSearching = job.discover || job.luksrku?.servers.length === 0;
    const hasOnlyOne = job.servers.length + (job.luksrku?.servers.length ?? 0) <= 1;
    if (!isSearching && hasOnlyOne && (job.servers.length === 0 || isHeard("mandos"))) return true;
    return performance.now() - newsAt >= (all.length > 0 ? QUIET_MS : LINK_PATIENCE_MS);
  };
  const ending = new AbortController();
  const watch = async (): Promise<void> => {
    while (
      !signal.aborted &&
      !ending.signal.aborted &&
      !isComplete() &&
      performance.now() - startedAt < limitMs
    ) {
      await changed.wait(signal, 100);
    }
    ending.abort();
  };
  await Promise.all([watch(), supervisor.run(ending.signal).finally((): void => ending.abort())]);
  if (signal.aborted) throw signal.reason;
  return { servers: [...servers.values()], links: [...links], linkProblem };
}
