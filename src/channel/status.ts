/** What the worker tells of a server. */

export const SERVER_STATES = [
  "found",
  "unreachable",
  "handshake failed",
  "waiting",
  "refused",
  "broke off",
  "undecryptable",
  "served",
] as const;

export type ServerState = (typeof SERVER_STATES)[number];

export const PROTOCOLS = ["mandos", "luksrku", "tang"] as const;

export type ProtocolName = (typeof PROTOCOLS)[number];

/** What a server is being asked. */
export interface Errand {
  protocol: ProtocolName;
  /** The ID of a request to Tang. Otherwise empty. */
  request: string;
}

export interface Place {
  /** An IP address. In a status, also a host name that has not led to one. */
  address: string;
  port: number;
  /** The index of the link, or 0 where the routing table chooses. */
  link: number;
}

/** Tells places apart. It uses the link's index, which a rename keeps. */
export function keyOf({ address, link, port }: Place): string {
  return `${address} ${link} ${port}`;
}

export interface ServerStatus extends Place, Errand {
  /** What it announced itself as, or what the user called it. */
  name: string;
  state: ServerState;
  detail: string;
  /** Since the start of the attempt. */
  milliseconds: number;
}
