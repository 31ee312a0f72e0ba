import { type Place, keyOf as placeKey } from "../channel/status";

/** A place where a server may be, and a way to get there. */
export interface Candidate extends Place {
  /** What it announced itself as, or what the user called it. */
  name: string;
  /** The address is taken for a neighbour's on the link, whatever the routing table says. */
  isDirect?: boolean;
}

export function keyOf(candidate: Candidate): string {
  return `${placeKey(candidate)} ${!!candidate.isDirect}`;
}

/** RFC 8305 §5. A server's later addresses wait, so that it is usually asked only once. */
export function staggerMs(position: number): number {
  return Math.min(position, 3) * 250;
}

/** How far an attempt has come, in order. */
export const Stage = {
  idle: 0,
  connecting: 1,
  handshake: 2,
  established: 3,
  receiving: 4,
} as const;
