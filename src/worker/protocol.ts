/** All that the worker needs to know of one kind of server. */
import type { UsableLink } from "../channel/orders";
import type { Errand, ServerState } from "../channel/status";
import type { ServerName } from "../linux/address";
import type { Candidate } from "./candidate";
import type { Exchange } from "./exchange";
import type { Race } from "./race";

/** Reports on the attempt in hand. */
export type Tell = (state: ServerState, detail: string, secret?: Buffer) => void;

/** Finds servers that nobody has named, and enters them in the race. */
export interface Search {
  want(wanted: boolean): void;
  setLinks(links: UsableLink[]): void;
}

export interface Asking<Reply> {
  /** For one connection. */
  exchange(candidate: Candidate, tell: Tell): Exchange<Reply>;
  /** Tells the secret in a reply, or why there is none. Returns whether there was one. */
  open(reply: Reply, candidate: Candidate, tell: Tell): Promise<boolean>;
}

export interface Protocol<Reply> {
  errand: Errand;
  servers: ServerName[];
  search?(race: Race, wanted: boolean): Search;
  /** Without it, servers are only listed. */
  asking?: Asking<Reply>;
  /** How long a candidate must wait for its first attempt. */
  setbackMs?(candidate: Candidate): number;
}
