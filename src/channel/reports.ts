/** Checks what the worker sends. It has parsed hostile bytes, so root takes nothing on trust. */
import { canonicalAddress, isHost, isIpv6, isNeighbourly } from "../linux/address";
import {
  type Place,
  PROTOCOLS,
  type ProtocolName,
  SERVER_STATES,
  type ServerState,
  type ServerStatus,
} from "./status";

export type Report =
  | { type: "ready"; keyId: string }
  | { type: "bad keys"; cause: string; remedy: string | undefined }
  | { type: "crashed" | "debug"; message: string }
  /** With the state "served", the secret is the frame's payload. */
  | ({ type: "status" } & ServerStatus)
  /** Until that server's next status, the worker is at work on its blob. */
  | ({ type: "decrypting" } & Place)
  | { type: "pong" | "unconfined" }
  | { type: "lease"; id: number; address: string; link: number }
  | ({ type: "path"; id: number } & Place)
  | { type: "release"; id: number };

const MAX_TEXT_LENGTH = 1000;

export function checkReport(message: unknown): Report {
  const fields = new Map<string, unknown>(Object.entries(message ?? {}));
  const text = (name: string): string => {
    const value = fields.get(name);
    if (typeof value !== "string") throw new Error(`${name} is not text`);
    return value.slice(0, MAX_TEXT_LENGTH);
  };
  const number = (name: string): number => {
    const value = fields.get(name);
    if (typeof value !== "number" || !Number.isSafeInteger(value))
      throw new Error(`${name} is no number`);
    return value;
  };
  const place = (): Place => {
    const [address, port, link] = [text("address"), number("port"), number("link")];
    if (!isHost(address) || port < 1 || port > 65535 || link < 0) throw new Error("no such server");
    return { address, port, link };
  };
  const type = text("type");
  if (type === "pong" || type === "unconfined") return { type };
  if (type === "decrypting") return { type, ...place() };
  if (type === "path") return { type, id: number("id"), ...place() };
  if (type === "ready") return { type, keyId: text("keyId") };
  if (type === "bad keys")
    return {
      type,
      cause: text("cause"),
      remedy: fields.has("remedy") ? text("remedy") : undefined,
    };
  if (type === "crashed" || type === "debug") return { type, message: text("message") };
  if (type === "release") return { type, id: number("id") };
  if (type === "lease") {
    const address = canonicalAddress(text("address"));
    if (!address || !isIpv6(address) || !isNeighbourly(address))
      throw new Error("no such neighbour");
    return { type, id: number("id"), address, link: number("link") };
  }
  const state = SERVER_STATES.find((known: ServerState): boolean => known === fields.get("state"));
  const protocol = PROTOCOLS.find(
    (known: ProtocolName): boolean => known === fields.get("protocol"),
  );
  if (type !== "status" || !state || !protocol) throw new Error("unknown report");
  const [name, detail, request] = [text("name"), text("detail"), text("request")];
  const milliseconds = number("milliseconds");
  return { type, ...place(), protocol, request, name, state, detail, milliseconds };
}
