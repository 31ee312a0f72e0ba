/** `mandos-unlock keygen`, with the options of mandos-keygen(8). */
import { Option } from "commander";
import { makeKeys } from "../admin/enroll/keys";
import { machineName } from "../admin/enroll/section";
import { refuseToReplace } from "../admin/enroll/store";
import { TLS_KEY_TYPES, type TlsKeyType } from "../admin/enroll/tls-keygen";
import { noteSheltered } from "../admin/image/exposure";
import { newCommand, parse } from "../base/command";
import { Exit, Fatal } from "../base/errors";
import { say } from "../base/log";
import { shellWord } from "../base/text";
import { keyDirectory, OWN_KEY_DIRECTORY } from "../keys/files";
import { readSettings, SETTINGS_FILE } from "../settings/file";
import { resolve } from "../settings/table";
import { isBootsKeydir } from "./keydir";

interface Options {
  dir?: string;
  keydir?: string;
  type?: string;
  length?: string;
  subtype?: string;
  sublength?: string;
  name?: string;
  email?: string;
  comment?: string;
  expire: string;
  tlsKeytype: string;
  force?: boolean;
  password?: boolean;
  passfile?: string;
}

const EPILOGUE = `Examples:
  mandos-unlock keygen
  mandos-unlock keygen --keydir ./keys --type RSA --length 4096`;

const DAY = 86_400;
const mistake = (message: string): Fatal => new Fatal(message, Exit.usage);

/** Undefined stands for Curve25519. A length alone asks for RSA. */
function rsaBits(
  type: string | undefined,
  length: string | undefined,
  flag: string,
): number | undefined {
  if (/^(ecc|eddsa|ecdh|(ed|cv|curve)25519|default)$/i.test(type ?? (length ? "rsa" : "default")))
    return undefined;
  if (!/^rsa$/i.test(type ?? "rsa"))
    throw mistake(`--${flag}type "${type}": we make RSA and Curve25519 keys only`);
  const bits = Number(length ?? 4096);
  if (!(bits >= 2048 && bits <= 8192 && bits % 128 === 0)) {
    throw mistake(`--${flag}length "${length}": it must be a multiple of 128 from 2048 to 8192`);
  }
  return bits;
}

/** GnuPG's forms: 0, a number of days, weeks, months or years, or a date. */
function expirySeconds(text: string): number {
  if (/^(0|never|none)$/i.test(text)) return 0;
  const [, count, unit = ""] = /^(\d+)([dwmy]?)$/.exec(text.toLowerCase()) ?? [];
  const days: Record<string, number> = { w: 7, m: 30, y: 365 };
  const seconds = /^\d{4}-\d\d-\d\d$/.test(text)
    ? Math.floor((Date.parse(text) - Date.now()) / 1000)
    : Number(count) * (days[unit] ?? 1) * DAY;
  if (!(seconds > 0 && seconds < 2 ** 31)) {
    throw mistake(
      `--expire "${text}": it must be 0, a span such as 30d or 2y, or a future date as YYYY-MM-DD, within 68 years`,
    );
  }
  return seconds;
}

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock keygen",
    "Makes this machine's four key files. Debian's client and server can use them too.",
    EPILOGUE,
  )
    .option(
      "-d, --keydir <DIR>",
      `where to put them (default: where keys are, or else ${OWN_KEY_DIRECTORY})`,
    )
    .option("-n, --name <NAME>", "name in the OpenPGP key (default: this machine's)")
    .option("-e, --email <ADDRESS>", "address in the OpenPGP key")
    .option("-c, --comment <TEXT>", "comment in the OpenPGP key")
    .option("-t, --type <TYPE>", "OpenPGP signing key: Curve25519 (default) or RSA")
    .option("-l, --length <BITS>", "its length, for RSA (default: 4096)")
    .option("-s, --subtype <TYPE>", "OpenPGP encryption key (default: as the signing key)")
    .option("-L, --sublength <BITS>", "its length, for RSA")
    .option("-x, --expire <TIME>", "expiry, such as 2y; we ignore it at boot", "0")
    .option("-T, --tls-keytype <TYPE>", TLS_KEY_TYPES.join(", "), "ed25519")
    .option("-f, --force", "replace existing keys, and keep them as backups")
    .addOption(new Option("--dir <DIR>").hideHelp())
    .addOption(new Option("-p, --password").hideHelp())
    .addOption(new Option("-F, --passfile <FILE>").hideHelp());
  const options = parse(command, args).opts<Options>();
  if (options.password || options.passfile)
    throw mistake("to make a section for clients.conf, run mandos-unlock enroll");
  const tlsType = TLS_KEY_TYPES.find(
    (type: TlsKeyType): boolean =>
      type ===
      options.tlsKeytype
        .toLowerCase()
        .replace(/^ecc$/, "ecdsa")
        .replace(/^eddsa$/, "ed25519"),
  );
  if (!tlsType)
    throw mistake(
      `--tls-keytype "${options.tlsKeytype}": it must be one of ${TLS_KEY_TYPES.join(", ")}`,
    );
  const keydir = options.keydir ?? options.dir;
  if (keydir === "" || options.name === "") throw mistake("--keydir and --name cannot be empty");
  const bits = rsaBits(options.type, options.length, "");
  const wish = {
    rsaBits: bits,
    subkeyRsaBits:
      options.subtype || options.sublength
        ? rsaBits(options.subtype, options.sublength, "sub")
        : bits,
    expirySeconds: expirySeconds(options.expire),
    name: options.name ?? (await machineName()),
    email: options.email || undefined,
    comment: options.comment || undefined,
  };
  const directory = keydir ?? keyDirectory(resolve(readSettings(undefined)).keys);
  if (!options.force) refuseToReplace(directory);
  const keyId = await makeKeys(directory, wish, tlsType);
  if (isBootsKeydir(directory)) {
    const { sealing } = resolve(readSettings(undefined));
    if (sealing) noteSheltered(keyId, sealing.pcrs);
    say("next: mandos-unlock setup --to USER@SERVER");
  } else
    say(
      `next: mandos-unlock enroll --keydir ${shellWord(directory)} --device LUKS-DEVICE >section.conf; a boot uses these keys only with keydir set in ${SETTINGS_FILE}`,
    );
  return Exit.ok;
}
