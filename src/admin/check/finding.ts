import { causeOf, remedyOf } from "../../base/errors";
import type { DoubtKind } from "../../settings/values";

/** "warning" is a fault that will not keep this machine from unlocking. */
export type Status = "ok" | "warning" | "failed" | "skipped";

export interface Finding {
  check:
    | "settings"
    | "keys"
    | "loader"
    | "initramfs"
    | "network"
    | "server"
    | "shares"
    | "luksrku"
    | "clevis"
    | "tpm"
    | "volume"
    | "cpu"
    | "memory"
    | "boot-space";
  /** The server, volume or image that it is about. */
  subject: string;
  status: Status;
  message: string;
  remedy?: string;
  /** Only a boot can show it. This is the word by which an admin accepts it. */
  unproven?: DoubtKind;
  /** For a server. */
  state?: string;
  milliseconds?: number;
  /** For a LUKS volume. */
  slot?: number;
}

export interface Problem {
  cause: string;
  remedy?: string;
}

/** Something that the boot relies on and a rehearsal cannot show. */
export interface Doubt extends Problem {
  kind: DoubtKind;
}

/** A real link may take this long to pass frames, as under spanning tree. */
export const SAFE_TIMEOUT_S = 60;

export function problemOf(error: unknown): Problem {
  return { cause: causeOf(error), remedy: remedyOf(error) };
}

/** Makes the findings of one check about one subject. */
export function about(
  check: Finding["check"],
  subject: string = "",
): (status: Status, message: string, remedy?: string) => Finding {
  return (status: Status, message: string, remedy?: string): Finding => ({
    check,
    subject,
    status,
    message,
    remedy,
  });
}

export function unproven(check: Finding["check"], subject: string, doubt: Doubt): Finding {
  const { kind, cause, remedy } = doubt;
  const accept = `take it on trust with --accept ${kind}`;
  const advice = remedy ? `${remedy}; or ${accept}` : accept;
  return { ...about(check, subject)("failed", cause, advice), unproven: kind };
}

/** For what the next boot does not depend on. */
export function asWarning(finding: Finding): Finding {
  return finding.status === "failed" ? { ...finding, status: "warning" } : finding;
}
