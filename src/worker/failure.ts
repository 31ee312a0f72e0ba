/** Why a connection failed, in words for the console. */
import { causeOf, codeOf } from "../base/errors";

export interface Failure {
  detail: string;
  /** Nothing came back, so a few lost packets may be all that is wrong. */
  isSilence: boolean;
}

export const NO_ROUTE = "there is no route to it";
export const NOT_LISTENING = "nothing accepts connections there";

const WORDS: Record<string, string> = {
  ECONNREFUSED: NOT_LISTENING,
  ENETUNREACH: NO_ROUTE,
  EHOSTUNREACH: "no host answers at that address",
  EHOSTDOWN: "no host answers at that address",
  ETIMEDOUT: "it stopped answering",
  ECONNRESET: "it reset the connection",
  EPIPE: "it hung up",
  EACCES: "a firewall or a route forbids it",
  EPERM: "a firewall forbids it",
  ENETDOWN: "the link is down",
  ENODEV: "the link is gone",
  EADDRNOTAVAIL: "we have no address to send from",
};

export function failureOf(error: unknown): Failure {
  const code = codeOf(error);
  const isSilence = code === "EHOSTUNREACH" || code === "ETIMEDOUT";
  return { detail: WORDS[code] ?? causeOf(error), isSilence };
}
