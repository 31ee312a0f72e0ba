/** What the supervisor tells the worker. */
import type { KeyRole } from "../keys/files";
import type { Database } from "../keys/luksrku";
import type { ServerName } from "../linux/address";
import type { TangRequest } from "../volumes/clevis/pin";
import type { Place } from "./status";

export interface Subnet {
  /** Ours. */
  address: string;
  prefixLength: number;
}

/** A link that can carry packets now. */
export interface UsableLink {
  index: number;
  name: string;
  linkLocal: string | undefined;
  hasIpv4: boolean;
  subnets: Subnet[];
  /** Changes whenever it is worth asking and connecting afresh. */
  epoch: string;
}

export interface Links {
  links: UsableLink[];
  /** None is usable yet, but --delay has not passed. */
  areComing: boolean;
}

export interface LuksrkuJob {
  database: Database;
  /** With none, they are found by a broadcast to `port`. */
  servers: ServerName[];
  port: number;
  /** In seconds. */
  timeout: number | undefined;
}

export interface Job {
  /** For Mandos, in base64. Without them the worker at most discovers its servers. */
  keys: Record<KeyRole, { path: string; data: string }> | undefined;
  servers: ServerName[];
  discover: boolean;
  priority: string;
  luksrku: LuksrkuJob | undefined;
  /** Requests for Tang servers may follow. */
  clevis: boolean;
  retryMs: number;
  /** Each server is asked at one address only, unless that fails. */
  once: boolean;
  /** Every connection needs a path from the supervisor, which holds us to those of the boot. */
  isHeld: boolean;
  requireSignature: boolean;
  debug: boolean;
}

/** What /etc/hosts and /etc/resolv.conf say, since the worker can read no file. */
export interface NameService {
  /** Only for the names of the servers that are to be asked. */
  hosts: { name: string; address: string }[];
  servers: Place[];
  search: string[];
  /** A name with this many dots is tried as it stands before the search list. */
  dots: number;
  usesTcp: boolean;
}

/** A server whose blob was being decrypted when a worker ended. */
export interface Suspect extends Place {
  strikes: number;
}

/** How to connect, or why not. */
export type Path = { link: number; source: string | undefined } | { refusal: string };

/** Of two orders of one type the later makes the earlier needless, unless they have an ID. */
export type Order =
  | ({ type: "start"; job: Job; wanted: boolean; suspects: Suspect[] } & Links)
  | ({ type: "links" } & Links)
  | { type: "names"; names: NameService }
  /** All that Tang servers are to be asked from now on. */
  | { type: "tang"; requests: TangRequest[] }
  | { type: "want"; wanted: boolean }
  /** `isOnlyRoute`: there was no other, so ours takes all that is sent to the address. */
  | { type: "leased"; id: number; isOnlyRoute: boolean }
  | { type: "released"; id: number }
  | { type: "path"; id: number; path: Path }
  | { type: "ping" };
