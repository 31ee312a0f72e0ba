/** The SHA-256 bank of PCRs, and the policy that names their values. */
import { Fault } from "../../base/errors";
import { COMMANDS, call, EMPTY_PASSWORD } from "./commands";
import type { Tpm } from "./device";
import {
  Algorithm,
  DIGEST_LENGTH,
  parse,
  type Reader,
  readU32,
  sha256,
  sized,
  u16,
  u32,
} from "./wire";

/** No firmware touches it. A policy wants it to be zero, so extending it shuts the TPM to us. */
export const LATCH = 15;
export const ZERO: Buffer = Buffer.alloc(DIGEST_LENGTH);
/** The boot scripts extend with the same. */
const SHUT: Buffer = Buffer.from("mandos-unlock has shut this TPM.");

/** By number, in rising order. */
export type Pcrs = Map<number, Buffer>;

/** A TPML_PCR_SELECTION. */
function selectionOf(numbers: Iterable<number>): Buffer {
  const bits = Buffer.alloc(3);
  bits.writeUIntLE(
    [...numbers].reduce((all: number, one: number): number => all | (1 << one), 0),
    0,
    3,
  );
  return Buffer.concat([u32(1), u16(Algorithm.sha256), Buffer.of(bits.length), bits]);
}

export function parsePcr(parameters: Buffer): Buffer | undefined {
  return parse(parameters, (reader: Reader): Buffer | undefined => {
    // A counter, and the selection that was read.
    readU32(reader);
    for (let banks = readU32(reader); banks > 0; banks--) {
      reader.uint(2);
      reader.vector(1);
    }
    return readU32(reader) === 0 ? undefined : reader.vector(2, DIGEST_LENGTH, DIGEST_LENGTH);
  });
}

export async function readPcrs(tpm: Tpm, numbers: Iterable<number>): Promise<Pcrs> {
  const values: Pcrs = new Map();
  for (const number of numbers) {
    const { parameters } = await call(tpm, "PCR_Read", { parameters: [selectionOf([number])] });
    const value = parsePcr(parameters);
    // A policy on an absent bank would hold whatever has been measured.
    if (!value)
      throw new Fault(
        `the TPM has no PCR ${number} in a SHA-256 bank`,
        "enable that bank in the firmware's set-up",
      );
    values.set(number, value);
  }
  return values;
}

/** Part 3, §23.7. It needs no TPM, so it can name values that the PCRs no longer have. */
export function policyOf(pcrs: Pcrs): Buffer {
  return sha256(ZERO, u32(COMMANDS.PolicyPCR), selectionOf(pcrs.keys()), sha256(...pcrs.values()));
}

/** Puts the present values of these PCRs into a policy session. */
export async function assertPcrs(tpm: Tpm, session: number, pcrs: Pcrs): Promise<void> {
  await call(tpm, "PolicyPCR", {
    handles: [session],
    parameters: [sized(), selectionOf(pcrs.keys())],
  });
}

/** Until the next reset, which a kexec is not. */
export async function shut(tpm: Tpm): Promise<void> {
  await call(tpm, "PCR_Extend", {
    handles: [LATCH],
    authorisation: EMPTY_PASSWORD,
    parameters: [u32(1), u16(Algorithm.sha256), SHUT],
  });
}
