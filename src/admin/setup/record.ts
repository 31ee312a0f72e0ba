/** What `setup` remembers between runs. It holds no secret. docs/reference.md describes it. */
import { mkdirSync, readFileSync, rmSync } from "node:fs";
import { replaceFile, syncPath } from "../../base/durable";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import type { Header, Slot } from "../../volumes/header";
import { mayBeOurs } from "../enroll/ownership";
import { STATE_DIRECTORY as DIRECTORY } from "../image/exposure";

const NAME = "setup.json";
const PATH = `${DIRECTORY}/${NAME}`;
const VERSION = 1;

export interface SlotReference {
  uuid: string;
  slot: number;
  /** Missing from just before the slot is made until just after. */
  salt?: string;
}

/** A server that takes the section through ssh. */
export interface Target {
  to: string;
  isCurrent: boolean;
  /** It has never taken a section, so its name may be a typo. */
  isNew?: boolean;
  /** When it last said that its checker does not reach us, in milliseconds since 1970. */
  uncheckedAt?: number;
  /** With a threshold: the digests of the shares that it is to hold, the newest first. */
  shares?: string[];
  /** With a threshold: it runs Debian's server, so a person carries its share. */
  isForeign?: boolean;
}

/** A server that has served this machine, as the network shows it. */
export interface Holder {
  name: string;
  port: number;
  addresses: string[];
}

export interface SetupRecord {
  version: number;
  /** As they were when it was enrolled. They tell new keys from a clone of the machine. */
  keyId?: string;
  hostname?: string;
  machineId?: string;
  /** The flags of these names. */
  name?: string;
  host?: string;
  checker?: string;
  threshold?: number;
  /** The servers may know our name by an earlier key. */
  mayReplace?: boolean;
  /** The keys are newer than some images. */
  needsImages?: boolean;
  /** The servers know only the keys in the images, so those must stay for now. */
  holdsImages?: boolean;
  /** What --device has named: UUID=…, a path or a dataset. */
  devices: string[];
  targets: Target[];
  holders: Holder[];
  /** The slots of the present key, and those that go once every server has that. */
  made: SlotReference[];
  retiring: SlotReference[];
}

export const emptyRecord = (): SetupRecord => ({
  version: VERSION,
  devices: [],
  targets: [],
  holders: [],
  made: [],
  retiring: [],
});

/** How many servers it takes to unlock. */
export const thresholdOf = ({ threshold = 1 }: SetupRecord): number => threshold;

function storedText(): string | undefined {
  try {
    return readFileSync(PATH, "utf8");
  } catch (error) {
    if (codeOf(error) === "ENOENT") return undefined;
    const remedy = codeOf(error) === "EACCES" ? "run this as root" : undefined;
    throw new Fatal(`${PATH}: ${causeOf(error)}`, Exit.failure, remedy);
  }
}

export function readRecord(): SetupRecord {
  const text = storedText();
  if (text === undefined) return emptyRecord();
  const damaged = new Fatal(
    `${PATH} is damaged`,
    Exit.failure,
    "delete it, and name every server with --to again",
  );
  let record: SetupRecord;
  try {
    record = JSON.parse(text) ?? {};
  } catch {
    throw damaged;
  }
  if (record.version > VERSION)
    throw new Fatal(`${PATH} has a newer format`, Exit.failure, "upgrade mandos-unlock");
  const { devices, targets, holders, made, retiring } = record;
  if (![devices, targets, holders, made, retiring].every(Array.isArray)) throw damaged;
  return record;
}

export function areImagesHeld(): boolean {
  try {
    return !!readRecord().holdsImages;
  } catch {
    return false;
  }
}

/** Writes only if something has changed. */
export function saveRecord(record: SetupRecord): void {
  const text = `${JSON.stringify(record, undefined, 2)}\n`;
  if (text === storedText()) return;
  try {
    if (mkdirSync(DIRECTORY, { recursive: true, mode: 0o700 })) syncPath(`${DIRECTORY}/..`);
    replaceFile(DIRECTORY, NAME, text);
  } catch (error) {
    throw new Fatal(`cannot write ${PATH}: ${causeOf(error)}`);
  }
}

export function deleteRecord(): void {
  rmSync(PATH, { force: true });
}

export const referenceTo = ({ uuid }: Header, { number, salt }: Slot): SlotReference => ({
  uuid,
  slot: number,
  salt,
});

export function isListed(references: SlotReference[], header: Header, slot: Slot): boolean {
  return (
    mayBeOurs(header, slot) &&
    references.some(
      ({ uuid, slot: number, salt = slot.salt }: SlotReference): boolean =>
        uuid === header.uuid && number === slot.number && salt === slot.salt,
    )
  );
}

/** Drops the references to slots of these headers that are gone, and completes the others. */
export function settled(references: SlotReference[], headers: Header[]): SlotReference[] {
  const uuids = headers.map(({ uuid }: Header): string => uuid);
  return [
    ...references.filter(({ uuid }: SlotReference): boolean => !uuids.includes(uuid)),
    ...headers.flatMap((header: Header): SlotReference[] =>
      header.slots
        .filter((slot: Slot): boolean => isListed(references, header, slot))
        .map((slot: Slot): SlotReference => referenceTo(header, slot)),
    ),
  ];
}
