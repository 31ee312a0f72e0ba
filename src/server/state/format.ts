/**
 * One copy of the state as text: a header, client records of which the last for a name counts, and
 * an end mark. Each line starts with a checksum that also covers all lines before it. So a copy is
 * either whole or known to be damaged, even when it was cut at the end of a line.
 */
import { createHash } from "node:crypto";
import type { ClientRecord } from "./record";

const FORMAT = "mandos-unlock-server state";
const VERSION = 1;
const SUM_LENGTH = 16;

export interface State {
  /** Counts the writes, to tell which copy is newer. */
  sequence: number;
  /** A digest of the state file of Debian's server, as it was when we took over. */
  predecessor: string | null;
  records: Map<string, ClientRecord>;
}

/** Where the end mark is, which the next records overwrite. */
export interface Tail {
  offset: number;
  sum: string;
}

export interface Piece {
  bytes: Buffer;
  offset: number;
  tail: Tail;
}

export class NewerFormat extends Error {}

function checksum(previous: string, json: string | Buffer): string {
  return createHash("sha256").update(previous).update(json).digest("hex").slice(0, SUM_LENGTH);
}

export function encodeAppend(start: Tail, items: object[], sequence: number): Piece {
  let { sum } = start;
  const line = (item: object): string => {
    const json = JSON.stringify(item);
    sum = checksum(sum, json);
    return `${sum} ${json}\n`;
  };
  const body = Buffer.from(items.map(line).join(""));
  const tail = { offset: start.offset + body.length, sum };
  const end = Buffer.from(line({ end: sequence }));
  return { bytes: Buffer.concat([body, end]), offset: start.offset, tail };
}

export function encodeWhole(
  records: ClientRecord[],
  sequence: number,
  predecessor: string | null,
): Piece {
  // The sequence number keeps lines that are left from an earlier write out of the chain.
  const header = { format: FORMAT, version: VERSION, sequence, predecessor };
  return encodeAppend({ offset: 0, sum: "" }, [header, ...records], sequence);
}

/** Throws when the copy is damaged. What follows the end mark is spare room. */
export function decodeState(bytes: Buffer): State {
  const state: State = { sequence: 0, predecessor: null, records: new Map() };
  for (let offset = 0, sum = "", line = 1; ; line++) {
    const end = bytes.indexOf(0x0a, offset);
    if (end < 0) throw new Error(`it is cut short at line ${line}`);
    const json = bytes.subarray(offset + SUM_LENGTH + 1, end);
    sum = checksum(sum, json);
    if (bytes.toString("latin1", offset, offset + SUM_LENGTH + 1) !== `${sum} `) {
      throw new Error(`line ${line} is damaged`);
    }
    offset = end + 1;
    const item = JSON.parse(json.toString());
    if (line === 1) {
      if (item.format !== FORMAT || item.version !== VERSION) {
        throw new NewerFormat(`it has format version ${item.version}, and we know only ${VERSION}`);
      }
      state.predecessor = item.predecessor;
    } else if ("end" in item) {
      return { ...state, sequence: item.end };
    } else {
      state.records.set(item.name, item);
    }
  }
}
