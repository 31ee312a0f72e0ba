/** Adds, marks and removes key slots. These are our only writes to a disk. */
import { closeSync } from "node:fs";
import { Exit, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { run } from "../../base/programs";
import { pipeHolding } from "../../linux/pipes";
import {
  type Header,
  readHeader,
  requireWritable,
  type Slot,
  type Token,
} from "../../volumes/header";
import { ITERATIONS, LUKS1_ITERATIONS, opensSlot, ownersOf, TOKEN_TYPE } from "./ownership";

const TOKEN_VERSION = 1;

/** A disk key, and the machine whose it is. */
export interface NewKey {
  key: Buffer;
  keyId: string;
}

/** No signal cuts a change of the header short. */
async function change(what: string, args: string[], input?: Buffer): Promise<void> {
  const { status, errors } = await run(["cryptsetup", ...args], { input });
  if (status !== 0) throw new Fatal(`cannot ${what}: ${errors || `status ${status}`}`);
}

export function freeSlot(header: Header): number {
  const { device, version, slots } = header;
  requireWritable(header);
  for (let slot = 0; slot < (version === 2 ? 32 : 8); slot++)
    if (!slots.some(({ number }: Slot): boolean => number === slot)) return slot;
  throw new Fatal(
    `${device} has no free key slot`,
    Exit.failure,
    "free one with cryptsetup luksKillSlot",
  );
}

/** Does what is still missing, so that it may be called for any slot of ours. */
export async function markSlot(device: string, number: number, keyId: string): Promise<void> {
  const header = await readHeader(device);
  const slot = header.slots.find((one: Slot): boolean => one.number === number);
  if (!slot || header.version === 1 || ownersOf(header, slot).length > 0) return;
  const what = `mark slot ${number} of ${device}`;
  // Otherwise cryptsetup would run the slow slots first.
  if (!slot.isPreferred)
    await change(what, ["config", `--key-slot=${number}`, "--priority=prefer", "--", device]);
  const token = {
    type: TOKEN_TYPE,
    keyslots: [String(number)],
    version: TOKEN_VERSION,
    key_id: keyId,
  };
  await change(what, ["token", "import", "--", device], Buffer.from(JSON.stringify(token)));
}

/** Without `existing`, cryptsetup asks for a passphrase that opens the volume. */
export async function addKey(
  { device, version }: Header,
  slot: number,
  { key, keyId }: NewKey,
  existing: Buffer | undefined,
  signal: AbortSignal,
): Promise<void> {
  signal.throwIfAborted();
  say(`adding a random key to slot ${slot} of ${device}`);
  const iterations = version === 1 ? LUKS1_ITERATIONS : ITERATIONS;
  const flags = ["--key-slot", String(slot), "--pbkdf=pbkdf2"];
  flags.push(`--pbkdf-force-iterations=${iterations}`, ...(existing ? ["--key-file=-"] : []));
  const pipe = pipeHolding(key);
  const { status, errors } = await run(
    ["cryptsetup", "luksAddKey", ...flags, "--", device, "/dev/fd/3"],
    existing ? { input: existing, extra: pipe } : { interactive: true, extra: pipe, signal },
  );
  closeSync(pipe);
  if (status !== 0) {
    signal.throwIfAborted();
    throw new Fatal(`cannot add a key to ${device}: ${errors || "see cryptsetup's message above"}`);
  }
  await markSlot(device, slot, keyId);
  if (!(await opensSlot(device, slot, key, signal)))
    throw new Fatal(`the new key was not shown to open slot ${slot} of ${device}`);
}

/** cryptsetup leaves a token behind when its slot goes. */
export async function dropEmptyTokens(device: string): Promise<void> {
  const isEmpty = ({ type, slots }: Token): boolean => type === TOKEN_TYPE && slots.length === 0;
  for (const { id } of (await readHeader(device)).tokens.filter(isEmpty))
    await change(`remove token ${id} of ${device}`, [
      ...["token", "remove", `--token-id=${id}`, "--", device],
    ]);
}

/** cryptsetup refuses unless `survivor` opens another slot. */
export async function removeSlot(
  device: string,
  slot: number,
  survivor: Buffer | undefined,
): Promise<void> {
  const args = ["luksKillSlot", survivor ? "--key-file=-" : "--batch-mode", "--", device];
  await change(`remove slot ${slot} of ${device}`, [...args, String(slot)], survivor);
  await dropEmptyTokens(device);
}
