/** What the servers answered, with one finding for each. */
import { type ProtocolName, SERVER_STATES, type ServerState } from "../../channel/status";
import { labelOf, REMEDIES } from "../../supervisor/server-news";
import { byServer, type Survey, type Surveyed } from "../../supervisor/survey";
import { about, asWarning, type Doubt, type Finding } from "./finding";

/** A secret, and what only a boot can show of the way that it came. */
export interface Supply {
  server: string;
  secret: Buffer;
  doubts: Doubt[];
  /** Missing for what was put together from several servers. */
  protocol?: ProtocolName;
  /** For a piece from a Tang server, the request that it answers. */
  request?: string;
  /** The one volume that it is meant for. */
  volume?: string;
}

export interface Answers {
  findings: Finding[];
  supplies: Supply[];
}

const WORDS: Record<ServerState, [what: string, remedy?: string]> = {
  served: ["served"],
  found: ["no answer in time", "check that it runs, and any firewall; or raise --timeout"],
  unreachable: ["unreachable", "check that it runs, its address and port, and any firewall"],
  "handshake failed": [
    "handshake failed",
    "check that it is a Mandos server of version 1.8 or later",
  ],
  "broke off": ["broke off", "read that server's log"],
  refused: [
    "refused",
    "add this machine there (mandos-unlock setup --to), or enable it (mandos-unlock-server enable, or mandos-ctl --enable)",
  ],
  waiting: [
    "waiting for approval",
    "a boot will wait too; if it needs approval, someone must give that on the server",
  ],
  undecryptable: ["undecryptable", "give that server a new section with mandos-unlock setup"],
};

/** How far an attempt came. "found" is the least, as it was never made or never ended. */
const progress = ({ state }: Surveyed): number => SERVER_STATES.indexOf(state);

function noServer({ links, linkProblem }: Survey, sought: ProtocolName): Finding {
  const finding = about("server");
  if (links.length === 0) {
    const cause = `no link: ${linkProblem ?? "none came up in time"}`;
    return finding("failed", cause, "check the cable, and the interface setting");
  }
  const where = [...new Set(links)].join(", ");
  if (sought === "luksrku") {
    const remedy =
      "see that one runs there, knows this host, and that no firewall drops its UDP reply; or name it with luksrku-server";
    return finding("failed", `no luksrku server seen on ${where}`, remedy);
  }
  const remedy = "start one on that link, or name one with the server setting";
  return finding("failed", `no server seen on ${where}`, remedy);
}

/**
 * `sought` are the protocols of which some server should have been seen. `doubtsOf` is asked about
 * each address at which a server has served us.
 */
export function answersOf(
  seen: Survey,
  sought: ProtocolName[],
  doubtsOf: (server: Surveyed) => Doubt[] = (): Doubt[] => [],
): Answers {
  const oneServes = seen.servers.some(({ secret }: Surveyed): boolean => !!secret);
  const answers: Answers = { findings: [], supplies: [] };
  for (const one of seen.links.length === 0 && seen.servers.length === 0
    ? ["mandos" as const]
    : sought) {
    if (seen.servers.some(({ protocol }: Surveyed): boolean => protocol === one)) continue;
    answers.findings.push(oneServes ? asWarning(noServer(seen, one)) : noServer(seen, one));
  }
  const burden = (one: Surveyed): number => (one.secret ? doubtsOf(one).length : 0);
  for (const addresses of byServer(seen.servers)) {
    const [best] = addresses.sort(
      (a: Surveyed, b: Surveyed): number => progress(b) - progress(a) || burden(a) - burden(b),
    );
    if (!best) continue;
    const { state, detail, milliseconds, secret, protocol, request } = best;
    const [what, usual] = WORDS[state];
    const remedy = REMEDIES[protocol][state] ?? usual;
    const status = state === "served" ? "ok" : oneServes ? "warning" : "failed";
    const why = state === "waiting" ? "or so it seems, as no secret has come" : detail;
    const message = `${what}${state === "found" ? "" : ` after ${milliseconds} ms`}${why && `: ${why}`}`;
    const server = labelOf(best);
    answers.findings.push({
      ...about("server", server)(status, message, remedy),
      state,
      milliseconds,
    });
    if (secret)
      answers.supplies.push({ server, secret, doubts: doubtsOf(best), protocol, request });
  }
  return answers;
}
