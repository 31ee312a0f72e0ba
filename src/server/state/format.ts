/**
 * One copy of the state as text: a header, client records of which the last for a name counts, and
 * an end mark. Each line starts with a checksum that also covers all lines before it. So a copy is
 * either whole or known to be damaged, even when it was cut at the end of a line.
 */
import { createHash } from "node:crypto";
import type { ClientRecord } from "./record";
import type { Roster } from "./roster";
import type { Stamp } from "./stamp";

const FORMAT = "mandos-unlock-server state";
/** Version 1 lacks key IDs, retired records and stamps. */
const VERSION = 2;
const SUM_LENGTH = 16;

export interface Mark {
  /** Counts the writes, to tell which copy is newer. */
  sequence: number;
  stamp?: Stamp;
}

export interface State extends Roster, Mark {
  /** A digest of the state file of Debian's server, as it was when we took over. */
  predecessor: string | null;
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

export function encodeAppend(start: Tail, items: object[], { sequence, stamp }: Mark): Piece {
  let { sum } = start;
  const line = (item: object): string => {
    const json = JSON.stringify(item);
    sum = checksum(sum, json);
    return `${sum} ${json}\n`;
  };
  const body = Buffer.from(items.map(line).join(""));
  const tail = { offset: start.offset + body.length, sum };
  const end = Buffer.from(line({ end: sequence, stamp }));
  return { bytes: Buffer.concat([body, end]), offset: start.offset, tail };
}

export function encodeWhole(
  { records, retired }: Roster,
  mark: Mark,
  predecessor: string | null,
): Piece {
  // The sequence number keeps lines that are left from an earlier write out of the chain.
  const header = { format: FORMAT, version: VERSION, sequence: mark.sequence, predecessor };
  const gone = retired.map((record: ClientRecord): object => ({ retired: record }));
  return encodeAppend({ offset: 0, sum: "" }, [header, ...records, ...gone], mark);
}

/** Throws when the copy is damaged. What follows the end mark is spare room. */
export function decodeState(bytes: Buffer): State {
  const records = new Map<string, ClientRecord>();
  const retired: ClientRecord[] = [];
  let predecessor: string | null = null;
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
      if (item.format !== FORMAT || ![1, VERSION].includes(item.version)) {
        throw new NewerFormat(
          `it has format version ${item.version}, and we know none after ${VERSION}`,
        );
      }
      predecessor = item.predecessor;
    } else if ("end" in item) {
      const { end: sequence, stamp } = item;
      return { records: [...records.values()], retired, predecessor, sequence, stamp };
    } else if ("retired" in item) {
      retired.push(item.retired);
    } else {
      records.set(item.name, { keyId: "", ...item });
    }
  }
}
