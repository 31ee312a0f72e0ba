/** The kernel's resource manager: one write, one read. It flushes our handles when we close it. */
import { close, open, read, write } from "node:fs";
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

type Done = (error: Error | null, result?: number) => void;

/** node:fs/promises would add 0.8 MB to the binary. */
function call(start: (done: Done) => void): Promise<number> {
  const { promise, resolve, reject } = Promise.withResolvers<number>();
  start((error: Error | null, result: number = 0): void =>
    error ? reject(error) : resolve(result),
  );
  return promise;
}

/** The calls block for as long as the TPM takes, so they run off the main thread. */
export async function withTpm<T>(work: (tpm: Tpm) => Promise<T>): Promise<T> {
  const fail = (error: unknown): never => {
    throw faultOf(error);
  };
  const fd = await call((done: Done): void => open(TPM_DEVICE, "r+", done)).catch(fail);
  const exchange = async (command: Buffer): Promise<Buffer> => {
    await call((done: Done): void => write(fd, command, 0, command.length, null, done));
    const response = Buffer.alloc(MAX_RESPONSE_LENGTH);
    let length = 0;
    while (length < HEADER_LENGTH || length < response.readUInt32BE(2)) {
      const bytesRead = await call((done: Done): void =>
        read(fd, response, length, response.length - length, null, done),
      );
      if (bytesRead === 0) throw garbled();
      length += bytesRead;
    }
    return response.subarray(0, length);
  };
  try {
    return await work((command: Buffer): Promise<Buffer> => exchange(command).catch(fail));
  } finally {
    await call((done: Done): void => close(fd, done));
  }
}
