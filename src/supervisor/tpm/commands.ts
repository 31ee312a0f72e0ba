/** Frames a command, and takes its response apart. TPM 2.0 Library, Part 1, §18. */
import { debug } from "../../base/log";
import { HEADER_LENGTH, type Tpm } from "./device";
import { garbled, Refusal, TRANSIENT } from "./errors";
import { parse, type Reader, readU32, sized, u16, u32 } from "./wire";

export const COMMANDS = {
  CreatePrimary: 0x131,
  Create: 0x153,
  Load: 0x157,
  Unseal: 0x15e,
  FlushContext: 0x165,
  ReadPublic: 0x173,
  StartAuthSession: 0x176,
  PCR_Read: 0x17e,
  PolicyPCR: 0x17f,
  PCR_Extend: 0x182,
} as const;

export type CommandName = keyof typeof COMMANDS;

const RETURN_A_HANDLE: CommandName[] = ["CreatePrimary", "Load", "StartAuthSession"];
const [NO_SESSIONS, SESSIONS] = [0x8001, 0x8002];
/** A self-test takes up to two seconds. The pauses double, and add up to ten. */
const [FIRST_PAUSE_MS, LAST_PAUSE_MS] = [20, 5120];

/** TPM_RS_PW, with no nonce, no attributes and the empty password. */
export const EMPTY_PASSWORD: Buffer = Buffer.concat([
  u32(0x40000009),
  sized(),
  Buffer.of(0),
  sized(),
]);

export interface Command {
  handles?: number[];
  /** One TPMS_AUTH_COMMAND. */
  authorisation?: Buffer;
  parameters: Buffer[];
}

export interface Response {
  /** Zero for a command that returns none. */
  handle: number;
  parameters: Buffer;
  authorisation: Buffer;
}

export function parseResponse(name: CommandName, hasSession: boolean, bytes: Buffer): Response {
  if (bytes.length < HEADER_LENGTH || bytes.readUInt32BE(2) !== bytes.length) throw garbled();
  if (bytes.readUInt32BE(6) !== 0) throw new Refusal(name, bytes.readUInt32BE(6));
  return parse(
    bytes.subarray(HEADER_LENGTH),
    (reader: Reader): Response => ({
      handle: RETURN_A_HANDLE.includes(name) ? readU32(reader) : 0,
      parameters: hasSession ? reader.bytes(readU32(reader)) : reader.rest(),
      authorisation: reader.rest(),
    }),
  );
}

export async function call(
  tpm: Tpm,
  name: CommandName,
  { handles = [], authorisation, parameters }: Command,
): Promise<Response> {
  const body = Buffer.concat([
    ...handles.map(u32),
    ...(authorisation ? [u32(authorisation.length), authorisation] : []),
    ...parameters,
  ]);
  const tag = u16(authorisation ? SESSIONS : NO_SESSIONS);
  const command = Buffer.concat([tag, u32(HEADER_LENGTH + body.length), u32(COMMANDS[name]), body]);
  for (let pause = FIRST_PAUSE_MS; ; pause *= 2) {
    debug(`TPM: ${name}`);
    try {
      return parseResponse(name, !!authorisation, await tpm(command));
    } catch (error) {
      const isTransient = error instanceof Refusal && TRANSIENT.includes(error.reason);
      if (!isTransient || pause > LAST_PAUSE_MS) throw error;
    }
    await Bun.sleep(pause);
  }
}

/** A failure is of no account, since the kernel flushes all when we are done. */
export async function flush(tpm: Tpm, handle: number): Promise<void> {
  await call(tpm, "FlushContext", { parameters: [u32(handle)] }).catch((): void => {});
}
