/** A report on a server, with what only the supervisor can vouch for. */
import type { Errand, ProtocolName, ServerState, ServerStatus } from "../channel/status";

export interface ServerNews extends ServerStatus {
  /** Undefined where the routing table chooses. */
  linkName: string | undefined;
}

const TITLES: Record<ProtocolName, string> = {
  mandos: "",
  luksrku: "luksrku server ",
  tang: "Tang server ",
};

const REEXPORT = "is this host in its database? If it has been rekeyed, export it again";
const REBIND = "put its old keys back, or bind the volume again with clevis luks regen";

/** What a person can do about a server of another protocol than Mandos. */
export const REMEDIES: Record<ProtocolName, Partial<Record<ServerState, string>>> = {
  mandos: {},
  luksrku: { "handshake failed": REEXPORT, refused: "export this host again" },
  tang: { refused: REBIND, undecryptable: "is it the server that the volume was bound to?" },
};

/**
 * What a boot proves by getting a secret there. Tang's host names are in no image, so they count too.
 */
export function trailOf({
  protocol,
  name,
  address,
}: Pick<ServerNews, "protocol" | "name" | "address">): string {
  if (protocol === "mandos") return address;
  return protocol === "tang" ? `tang ${name} ${address}` : `${protocol} ${address}`;
}

/** How people are told of a server. Nothing reads it back. */
export function labelOf({
  address,
  linkName,
  port,
  protocol = "mandos",
}: Pick<ServerNews, "address" | "linkName" | "port"> & Partial<Errand>): string {
  return `${TITLES[protocol]}${address}${linkName === undefined ? "" : `%${linkName}`} port ${port}`;
}
