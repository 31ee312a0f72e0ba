/** Tests a key against a LUKS header. */
import { debug } from "../base/log";
import { run } from "../base/programs";
import { parseOptions } from "./crypttab";
import type { Verdict, Volume } from "./prompt";

const WRONG_PASSPHRASE = 2;

/** The crypttab options that bear on whether a key fits, with cryptsetup's names for them. */
const FLAGS = new Map<string, string>([
  ["header", "--header"],
  ["keyslot", "--key-slot"],
  ["key-slot", "--key-slot"],
  ["keyfile-size", "--keyfile-size"],
  ["keyfile-offset", "--keyfile-offset"],
]);

export function luksVolume(name: string, source: string, options: Map<string, string>): Volume {
  const flags = [...options].flatMap(([option, value]: [string, string]): string[] =>
    FLAGS.has(option) ? [`${FLAGS.get(option)}=${value}`] : [],
  );
  return {
    name,
    async test(key: Buffer, signal: AbortSignal): Promise<Verdict> {
      if (key.length === 0) return "rejected";
      // cryptsetup resolves UUID= itself, but not crypttab's other tags.
      const tagged = /^(LABEL|PARTLABEL|PARTUUID)=/.test(source)
        ? (await run(["blkid", "-l", "-t", source, "-o", "device"], { signal })).output
            .toString()
            .trim()
        : "";
      const device = tagged || source.replace(/^UUID="(.*)"$/, "UUID=$1");
      const command = [
        "cryptsetup",
        "open",
        "--test-passphrase",
        "--key-file=-",
        ...flags,
        "--",
        device,
      ];
      const { status, errors } = await run(command, { input: key, signal });
      if (status === 0) return "opens";
      debug(`cryptsetup ended with status ${status} for ${name}: ${errors}`);
      return status === WRONG_PASSPHRASE ? "rejected" : "unknown";
    },
  };
}

/** The volume that Debian's cryptsetup scripts describe to a keyscript or to askpass. */
export function volumeInEnvironment(env: Record<string, string | undefined>): Volume | undefined {
  const name = env.CRYPTTAB_NAME;
  if (name === undefined) return undefined;
  return luksVolume(name, env.CRYPTTAB_SOURCE ?? "", parseOptions(env.CRYPTTAB_OPTIONS ?? ""));
}

export function isFirstTry(env: Record<string, string | undefined>): boolean {
  return Number(env.CRYPTTAB_TRIED ?? 0) === 0;
}
