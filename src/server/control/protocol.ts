/** What the commands and the server say to each other: lines of JSON over a Unix socket. */
import type { AuditEvent } from "../audit";

export const SOCKET_NAME = "control";
export const VERSION = 1;

export type Action = "enable" | "disable" | "approve" | "deny" | "remove";

export type Request =
  | { command: Action | "list"; names: string[] }
  /** After `add` has stored this client's section and reloaded. */
  | { command: "welcome"; names: string[] }
  | { command: "reload" | "watch" };

/** Times are in RFC 3339's form, in UTC. */
export interface Listed {
  name: string;
  state: "enabled" | "disabled";
  enabled: boolean;
  /** What the files say, which a command or a deadline may have overridden. */
  enabledInFile: boolean;
  keyId: string;
  host: string;
  file: string;
  deadline: string | null;
  lastCheck: "passed" | "failed" | null;
  lastCheckStatus: number | null;
  lastCheckPassed: string | null;
  /** The addresses from which it waits for an approval. */
  waiting: string[];
}

export type Watched = AuditEvent & { time: string };

export interface Hello {
  version: number;
  directory: string;
}

/** The server speaks first. It then ends its answer to each request with `done` or `error`. */
export type Reply =
  | { hello: Hello }
  | { clients: Listed[] }
  | { event: Watched }
  | { note: string }
  | { done: true }
  | { error: string; status: number };
