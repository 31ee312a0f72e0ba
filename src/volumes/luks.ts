/** Asks cryptsetup about LUKS headers, chiefly whether a key fits. */

import { debug } from "../base/log";
import { run } from "../base/programs";
import { findDevice } from "./devices";
import type { Trial, Volume } from "./volume";

const WRONG_PASSPHRASE = 2;
const OTHER_FORMATS: string[] = ["plain", "tcrypt", "bitlk", "fvault2"];

/** The crypttab options that bear on whether a key fits, with cryptsetup's names for them. */
const FLAGS = new Map<string, string>([
  ["header", "--header"],
  ["keyslot", "--key-slot"],
  ["key-slot", "--key-slot"],
  ["keyfile-size", "--keyfile-size"],
  ["keyfile-offset", "--keyfile-offset"],
]);

/** The bytes that Argon2 needs for the volume's most demanding slot, or 0. */
export async function derivationMemory(source: string, signal: AbortSignal): Promise<number> {
  const command = ["cryptsetup", "luksDump", "--", (await findDevice(source, signal)) ?? source];
  const { output } = await run(command, { env: { LC_ALL: "C" }, signal });
  const slots = [...output.toString().matchAll(/^\s+Memory:\s+(\d+)$/gm)];
  return Math.max(
    0,
    ...slots.map(([, kibibytes]: RegExpExecArray): number => Number(kibibytes) * 1024),
  );
}

/** Undefined if there is no LUKS header to read. */
export async function uuidOf({ header }: Volume, signal: AbortSignal): Promise<string | undefined> {
  if (!header) return undefined;
  const { status, output } = await run(["cryptsetup", "luksUUID", "--", await header(signal)], {
    signal,
  });
  return status === 0 ? output.toString().trim().toLowerCase() : undefined;
}

export function luksVolume(name: string, source: string, options: Map<string, string>): Volume {
  const flags = [...options].flatMap(([option, value]: [string, string]): string[] =>
    FLAGS.has(option) ? [`${FLAGS.get(option)}=${value}`] : [],
  );
  // An old LUKS header on the device would say nothing about such a mapping.
  const isOther =
    OTHER_FORMATS.some((name: string): boolean => options.has(name)) && !options.has("luks");
  const locate = async (device: string, signal: AbortSignal): Promise<string> =>
    (await findDevice(device, signal)) ?? device;
  return {
    name,
    header: isOther
      ? undefined
      : (signal: AbortSignal): Promise<string> => locate(options.get("header") ?? source, signal),
    async test(key: Buffer, signal: AbortSignal): Promise<Trial> {
      if (key.length === 0) return { verdict: "rejected" };
      if (isOther) return { verdict: "unknown" };
      const device = await locate(source, signal);
      const command = [
        "cryptsetup",
        "open",
        "--test-passphrase",
        "--verbose",
        "--key-file=-",
        ...flags,
        "--",
        device,
      ];
      const { status, output, errors } = await run(command, {
        input: key,
        env: { LC_ALL: "C" },
        signal,
      });
      const slot = /^Key slot (\d+) unlocked/m.exec(output.toString())?.[1];
      if (status === 0) return { verdict: "opens", slot: slot === undefined ? slot : Number(slot) };
      debug(`cryptsetup ended with status ${status} for ${name}: ${errors}`);
      return { verdict: status === WRONG_PASSPHRASE ? "rejected" : "unknown" };
    },
  };
}
