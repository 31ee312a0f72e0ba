/** The kernel's resource manager: one write, one read. It flushes our handles when we close it. */
import { open } from "node:fs/promises";
import { causeOf, codeOf, Fault } from "../../base/errors";
import { garbled } from "./errors";

export const TPM_DEVICE = "/dev/tpmrm0";
export const HEADER_LENGTH = 10;
const MAX_RESPONSE_LENGTH = 4096;

/** Takes a command, and gives its response. */
export type Tpm = (command: Buffer) => Promise<Buffer>;

function faultOf(error: unknown): Fault {
  if (codeOf(error) === "ENOENT")
    return new Fault(`there is no TPM 2.0 at ${TPM_DEVICE}`, "enable it in the firmware's set-up");
  const remedy = codeOf(error) === "EACCES" ? "run this as root" : undefined;
  return error instanceof Fault ? error : new Fault(`${TPM_DEVICE}: ${causeOf(error)}`, remedy);
}

/** The calls block for as long as the TPM takes, so they run off the main thread. */
export async function withTpm<T>(work: (tpm: Tpm) => Promise<T>): Promise<T> {
  const fail = (error: unknown): never => {
    throw faultOf(error);
  };
  const file = await open(TPM_DEVICE, "r+").catch(fail);
  const exchange = async (command: Buffer): Promise<Buffer> => {
    await file.write(command);
    const response = Buffer.alloc(MAX_RESPONSE_LENGTH);
    let length = 0;
    while (length < HEADER_LENGTH || length < response.readUInt32BE(2)) {
      const { bytesRead } = await file.read(response, length, response.length - length, null);
      if (bytesRead === 0) throw garbled();
      length += bytesRead;
    }
    return response.subarray(0, length);
  };
  try {
    return await work((command: Buffer): Promise<Buffer> => exchange(command).catch(fail));
  } finally {
    await file.close();
  }
}
