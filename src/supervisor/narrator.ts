/** Tells the console how a fetch is going: one line for each change of state, and never a flood. */
import { debug, say } from "../base/log";
import type { Job, UsableLink } from "../channel/orders";
import type { NetworkState } from "./network/access";
import { labelOf, REMEDIES, type ServerNews } from "./server-news";

const BURST_LINES = 20;
const MS_PER_LINE = 10_000;
const MAX_REMEMBERED = 512;
const SERVER_PATIENCE_MS = 3000;

/** What follows the server's address. */
export function describeStatus({ protocol, state, detail }: ServerNews, keyId: string): string {
  const key = `key ID ${keyId.slice(0, 8)}...`;
  const lines = {
    found: "was found",
    unreachable: `is unreachable: ${detail}`,
    "handshake failed": `failed the TLS handshake: ${detail}`,
    waiting: `has sent no secret yet; it may be waiting for approval of ${key} there`,
    refused: `refused us: is ${key} known and enabled there?`,
    "broke off": `broke off: ${detail}`,
    undecryptable: `sent an undecryptable secret: ${detail}; enrol this machine there again`,
    served: "sent a secret",
  };
  if (protocol === "mandos") return lines[state];
  const own = {
    refused: `refused us: ${detail}`,
    undecryptable: `sent a useless reply: ${detail}`,
  };
  const remedy = REMEDIES[protocol][state];
  return `${{ ...lines, ...own }[state]}${remedy ? `; ${remedy}` : ""}`;
}

export class Narrator {
  readonly #shown = new Map<string, string>();
  #keyId: string | undefined;
  /** Held back until the keys have loaded, so that a bad key makes one line. */
  #pending: (() => void)[] = [];
  #pendingNetwork: NetworkState | undefined;
  #credit = BURST_LINES;
  #creditAt = 0;
  #isMuted = false;
  #hasSeenServer = false;
  #hasReachedServer = false;
  #isLooking = true;
  #broadcasts = false;
  #lonely: Timer | undefined;
  #expiry: Timer | undefined;

  /** Which servers the worker will look for, and for how long. */
  expect({ keys, luksrku }: Job): void {
    this.#isLooking = !!keys || !!luksrku;
    this.#broadcasts = luksrku?.servers.length === 0;
    const giveUp = (): void => {
      say(`luksrku=timeout: no luksrku server is asked after ${luksrku?.timeout} s`);
    };
    if (luksrku?.timeout) this.#expiry = setTimeout(giveUp, luksrku.timeout * 1000);
  }

  ready(keyId: string): void {
    if (keyId) debug(`our key ID is ${keyId}`);
    this.#keyId = keyId;
    if (this.#pendingNetwork) this.network(this.#pendingNetwork);
    this.#pendingNetwork = undefined;
    for (const tell of this.#pending.splice(0)) tell();
  }

  network(state: NetworkState): void {
    if (this.#keyId === undefined) {
      this.#pendingNetwork = state;
      return;
    }
    clearTimeout(this.#lonely);
    if (state.problem && !this.#hasReachedServer) this.#tell("", `no link: ${state.problem}`);
    if (state.usable.length === 0) return;
    this.#hasReachedServer = false;
    const names = state.usable.map(({ name }: UsableLink): string => name).join(", ");
    const isMute =
      this.#broadcasts && !state.usable.some(({ hasIpv4 }: UsableLink): boolean => hasIpv4);
    const why = isMute
      ? "luksrku needs an IPv4 address, and we have none yet."
      : "is one running there?";
    this.#lonely = setTimeout((): void => {
      if (this.#hasSeenServer || !this.#isLooking) this.#shown.delete("");
      else this.#tell("", `no server seen on ${names}: ${why} Still looking`);
    }, SERVER_PATIENCE_MS);
  }

  status(status: ServerNews): void {
    if (this.#keyId === undefined) {
      if (this.#pending.length < MAX_REMEMBERED)
        this.#pending.push((): void => this.status(status));
      return;
    }
    const { state, milliseconds } = status;
    const server = labelOf(status);
    const line = `${server} ${describeStatus(status, this.#keyId)}`;
    this.#hasSeenServer = true;
    if (state !== "found" && state !== "unreachable") this.#hasReachedServer = true;
    if (state === "served") this.#shown.delete(server);
    const isNews = state !== "found" && state !== "served" && this.#tell(server, line, state);
    if (!isNews) debug(`${line} (${milliseconds} ms)`);
  }

  stop(): void {
    clearTimeout(this.#lonely);
    clearTimeout(this.#expiry);
  }

  /** For what others have to say about a server, within the same limit. */
  remark(topic: string, line: string): void {
    this.#tell(topic, line);
  }

  #tell(topic: string, line: string, state: string = line): boolean {
    if (this.#shown.get(topic) === state) return false;
    const now = performance.now();
    this.#credit = Math.min(this.#credit + (now - this.#creditAt) / MS_PER_LINE, BURST_LINES);
    this.#creditAt = now;
    if (this.#credit < 1) {
      if (!this.#isMuted)
        say(`too many changes to show; from now on one line every ${MS_PER_LINE / 1000} s`);
      this.#isMuted = true;
      return false;
    }
    this.#credit--;
    if (this.#shown.size >= MAX_REMEMBERED) this.#shown.clear();
    this.#shown.set(topic, state);
    say(line);
    return true;
  }
}
