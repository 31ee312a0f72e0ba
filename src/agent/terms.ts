/**
 * Whether and with what a volume's question may be answered. The boot and its rehearsal in `check`
 * both decide by this file.
 */
import { Fault } from "../base/errors";
import { listIfPresent } from "../base/files";
import { goesByUuid, keyFor } from "../volumes/bundle";
import { type CrypttabEntry, parseOptions } from "../volumes/crypttab";
import { luksVolume, uuidOf } from "../volumes/luks";
import type { Trial, Volume } from "../volumes/volume";
import { zfsVolume } from "../volumes/zfs";

export interface Terms {
  volume: Volume;
  /** How many tries have been used, and how many there are. */
  tried: number;
  tries: number;
  /** Tries that are lost without a question. */
  lost?: number;
  /** Why no answer of ours would reach the volume. */
  bar?: Fault;
  /** Why this key would not reach the volume as it is. */
  garbles?(key: Buffer): Fault | undefined;
}

export type Assessment = (Trial & { key: Buffer }) | { verdict: "unusable"; fault: unknown };

const NEW_KEY = "use `mandos-unlock enroll --device`";
/** systemd reads a reply of up to LINE_MAX bytes, and takes a NUL to end a passphrase. */
const MAX_SYSTEMD_KEY = 2047;
/** The most that a key of type "user" holds in the kernel's keyring. */
const MAX_KEYRING_KEY = 32767;
const OURS = /(^|\/)mandos-unlock(\/keyscript)?$/;
const ASKPASS = /^(\/usr)?\/lib\/cryptsetup\/askpass$/;
const KEYCTL = /^((\/usr)?\/lib\/cryptsetup\/scripts\/)?decrypt_keyctl$/;
/** systemd spends a try on each of these before it asks. */
const TRIED_FIRST: string[] = ["tpm2-device", "fido2-device", "pkcs11-uri", "try-empty-password"];

const BARRING: [option: string, effect: string][] = [
  ["headless", "keeps systemd from asking"],
  ["verify", "makes systemd ask twice"],
];
const SYSTEMD_LIBRARIES: string[] = [
  "lib",
  "lib64",
  "lib/x86_64-linux-gnu",
  "lib/aarch64-linux-gnu",
];
/** Without a key file, systemd 257 tries the first wrong passphrase twice. 252 does not. */
const LAST_FRUGAL_SYSTEMD = 255;

function systemdVersion(): number {
  const names = SYSTEMD_LIBRARIES.flatMap((directory: string): string[] =>
    listIfPresent(`/usr/${directory}/systemd`),
  );
  return Number(/libsystemd-shared-(\d+)/.exec(names.join(" "))?.[1] ?? 0);
}

export const isOurKeyscript = (path: string = ""): boolean => OURS.test(path);
export const isKeyctl = (path: string = ""): boolean => KEYCTL.test(path);

/** Both dialects default to three, and take zero for no limit. */
function triesOf(options: Map<string, string>): number {
  const text = options.get("tries") ?? "";
  return /^\d+$/.test(text) ? Number(text) || Number.POSITIVE_INFINITY : 3;
}

/** decrypt_keyctl keeps the answer in a shell variable. */
function garbledByKeyctl(key: Buffer): Fault | undefined {
  if (!key.includes(0) && key.at(-1) !== 0x0a && key.length <= MAX_KEYRING_KEY) return undefined;
  const cause = `decrypt_keyctl passes no key with a NUL byte, a final newline or over ${MAX_KEYRING_KEY} bytes`;
  return new Fault(cause, NEW_KEY);
}

function garbledBySystemd(key: Buffer): Fault | undefined {
  if (!key.includes(0) && key.length <= MAX_SYSTEMD_KEY) return undefined;
  return new Fault(
    `systemd passes no key with a NUL byte or over ${MAX_SYSTEMD_KEY} bytes`,
    NEW_KEY,
  );
}

/** For a question of Debian's cryptsetup scripts, through askpass or to us as the keyscript. */
export function askpassTerms({ name, source, options }: CrypttabEntry, tried: number): Terms {
  const terms = { volume: luksVolume(name, source, options), tried, tries: triesOf(options) };
  const keyscript = options.get("keyscript");
  if (keyscript === undefined || isOurKeyscript(keyscript) || ASKPASS.test(keyscript)) return terms;
  if (isKeyctl(keyscript)) return { ...terms, garbles: garbledByKeyctl };
  const cause = `keyscript ${keyscript} is not known to pass our answer on`;
  return { ...terms, bar: new Fault(cause, "take it out of /etc/crypttab to unlock unattended") };
}

/** Debian's cryptsetup scripts describe the volume to a keyscript or to askpass. */
export function termsInEnvironment(env: Record<string, string | undefined>): Terms | undefined {
  const { CRYPTTAB_NAME: name, CRYPTTAB_SOURCE: source = "", CRYPTTAB_KEY: key = "none" } = env;
  if (name === undefined) return undefined;
  const options = parseOptions(env._CRYPTTAB_OPTIONS ?? env.CRYPTTAB_OPTIONS ?? "");
  return askpassTerms({ name, source, key, options }, Number(env.CRYPTTAB_TRIED) || 0);
}

/** `tried` counts the earlier questions, and a try with a cached passphrase. */
export function systemdTerms({ name, source, key, options }: CrypttabEntry, tried: number): Terms {
  // systemd applies the keyfile- options to key files alone.
  const forPassphrase = new Map(options);
  for (const option of ["keyfile-size", "keyfile-offset"]) forPassphrase.delete(option);
  const isOn = (option: string): boolean => !/^(no|false|off|0)$/.test(options.get(option) ?? "no");
  const barred = BARRING.find(([option]: [string, string]): boolean => isOn(option));
  const hasKeyFile = !/^(none|-|)$/.test(key);
  const earlier = TRIED_FIRST.filter(isOn).length + (hasKeyFile ? 1 : 0);
  return {
    volume: luksVolume(name, source, forPassphrase),
    tried: tried + earlier,
    tries: triesOf(options),
    lost: !hasKeyFile && systemdVersion() > LAST_FRUGAL_SYSTEMD ? 1 : 0,
    garbles: garbledBySystemd,
    bar:
      barred && new Fault(`the option ${barred[0]} ${barred[1]}`, "take it out of /etc/crypttab"),
  };
}

/** We load a ZFS key ourselves, beside the prompt, which uses none of its tries. */
export function zfsTerms(name: string): Terms {
  return { volume: zfsVolume(name), tried: 0, tries: Number.POSITIVE_INFINITY };
}

/** Our test can be wrong, so a person must have a try left after ours. */
export function lastTry({ tried, tries, lost = 0 }: Terms): Fault | undefined {
  if (tried + lost + 1 < tries) return undefined;
  const remedy = `to unlock unattended, set tries=${tried + lost + 2} or more in /etc/crypttab`;
  return new Fault("its last try is kept for a person", tries - lost < 3 ? remedy : undefined);
}

/** Picks the volume's key out of a secret, and tests it. */
export async function assess(
  secret: Buffer,
  { volume, garbles }: Terms,
  signal: AbortSignal,
): Promise<Assessment> {
  let key: Buffer;
  try {
    key = keyFor(
      secret,
      volume.name,
      goesByUuid(secret) ? await uuidOf(volume, signal) : undefined,
    );
  } catch (fault) {
    return { verdict: "unusable", fault };
  }
  const fault = garbles?.(key);
  return fault ? { verdict: "unusable", fault } : { ...(await volume.test(key, signal)), key };
}
