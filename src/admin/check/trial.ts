/** Tries secrets on one volume by the agent's own rules, in an image or on the running system. */
import { closeSync, existsSync, openSync, readSync } from "node:fs";
import {
  type Assessment,
  askpassTerms,
  assess,
  lastTry,
  systemdTerms,
  type Terms,
  zfsTerms,
} from "../../agent/terms";
import { Fault } from "../../base/errors";
import { readLimited } from "../../base/files";
import { findProgram, isExecutable } from "../../base/programs";
import { MAX_SECRET_LENGTH } from "../../openpgp/limits";
import { decodeKeys } from "../../volumes/bundle";
import { type CrypttabEntry, keyscriptPath } from "../../volumes/crypttab";
import { findDevice } from "../../volumes/devices";
import { luksVolume } from "../../volumes/luks";
import type { Trial } from "../../volumes/volume";
import { doubtOfSystemd, refusalByCryptroot } from "./caveats";
import { type Doubt, type Problem, problemOf } from "./finding";

/** As JSON, it crosses into the image. With `keyFile`, that file is tried in place of the secrets. */
export type Wanted = { name: string; keyFile?: string } & (
  | { asker: "zfs" }
  | {
      asker: "askpass" | "systemd";
      source: string;
      key: string;
      options: [string, string][];
      tried: number;
    }
  /** Named by --device. Without `bundleName`, any key of a bundle may fit. */
  | { asker: "none"; bundleName: string | undefined }
);

export interface Outcome {
  verdict: Assessment["verdict"];
  slot?: number;
  problem?: Problem;
}

export interface Tried {
  /** No secret would help. */
  obstacle?: Problem;
  isMissing?: boolean;
  /** It stands even if a secret fits. */
  doubt?: Doubt;
  /** One for each secret, or one for the key file. */
  outcomes: Outcome[];
}

export function wantedEntry(
  entry: CrypttabEntry,
  asker: "askpass" | "systemd",
  tried: number,
): Wanted {
  return { ...entry, asker, options: [...entry.options], tried };
}

export function termsOf(wanted: Wanted): Terms {
  const { name } = wanted;
  if (wanted.asker === "zfs") return zfsTerms(name);
  if (wanted.asker === "none") {
    const volume = { ...luksVolume(name, name, new Map()), name: wanted.bundleName ?? name };
    return { volume, tried: 0, tries: Number.POSITIVE_INFINITY };
  }
  const entry = { ...wanted, options: new Map(wanted.options) };
  // Of a key file, we read only the part that counts. systemd's terms leave out those options.
  const isWhole = wanted.asker === "askpass" && wanted.keyFile === undefined;
  return (isWhole ? askpassTerms : systemdTerms)(entry, wanted.tried);
}

/** The key may be a few bytes somewhere on a device. */
export function readKeyFile(path: string, options: Map<string, string> | undefined): Buffer {
  const [offset = 0, size = 0] = ["keyfile-offset", "keyfile-size"].map((name: string): number =>
    Number(options?.get(name) ?? 0),
  );
  if (size === 0) return readLimited(path, offset + MAX_SECRET_LENGTH).subarray(offset);
  const key = Buffer.alloc(Math.min(size, MAX_SECRET_LENGTH));
  const fd = openSync(path, "r");
  try {
    return key.subarray(0, readSync(fd, key, 0, key.length, offset));
  } finally {
    closeSync(fd);
  }
}

/** What cryptsetup's scripts insist on before they ask. */
function absentPart(wanted: Wanted): Fault | undefined {
  if (wanted.asker === "zfs") return undefined;
  const rebuild = "rebuild the image";
  if (!findProgram("cryptsetup"))
    return new Fault(
      "cryptsetup is not there to test a key",
      `install cryptsetup-bin, and ${rebuild}`,
    );
  if (wanted.asker === "none") return undefined;
  const options = new Map(wanted.options);
  const header = options.get("header");
  if (header !== undefined && !existsSync(header))
    return new Fault(`its header ${header} is not there at boot`, "put it into the image");
  if (wanted.asker === "systemd" || wanted.keyFile !== undefined) return undefined;
  const keyscript = options.get("keyscript");
  const absent = [
    "/lib/cryptsetup/askpass",
    ...(keyscript === undefined ? [] : [keyscriptPath(keyscript)]),
  ].find((path: string): boolean => !isExecutable(path));
  return absent === undefined ? undefined : new Fault(`${absent} is not in the image`, rebuild);
}

async function anyKey(secret: Buffer, { volume }: Terms, signal: AbortSignal): Promise<Trial> {
  for (const key of decodeKeys(secret).values()) {
    const trial = await volume.test(key, signal);
    if (trial.verdict !== "rejected") return trial;
  }
  return { verdict: "rejected" };
}

async function outcomeOf(
  wanted: Wanted,
  terms: Terms,
  secret: Buffer,
  signal: AbortSignal,
): Promise<Outcome> {
  try {
    if (wanted.asker === "none" && !wanted.bundleName) return await anyKey(secret, terms, signal);
    const found = await assess(secret, terms, signal);
    if (found.verdict === "unusable") throw found.fault;
    // The key itself stays here.
    return { verdict: found.verdict, slot: found.slot };
  } catch (error) {
    return { verdict: "unusable", problem: problemOf(error) };
  }
}

export async function tryVolume(
  wanted: Wanted,
  secrets: Buffer[],
  signal: AbortSignal,
): Promise<Tried> {
  if ("source" in wanted && !(await findDevice(wanted.source, signal))) {
    const remedy = "attach it, or correct /etc/crypttab and rebuild the image";
    return {
      obstacle: { cause: `its device ${wanted.source} is not there`, remedy },
      isMissing: true,
      outcomes: [],
    };
  }
  const terms = termsOf(wanted);
  const { keyFile } = wanted;
  const fault = absentPart(wanted) ?? (keyFile ? undefined : (terms.bar ?? lastTry(terms)));
  if (fault) return { obstacle: problemOf(fault), outcomes: [] };
  const entry = "source" in wanted ? { ...wanted, options: new Map(wanted.options) } : undefined;
  const refusal = entry?.asker === "askpass" && (await refusalByCryptroot(entry, signal));
  if (refusal) return { obstacle: refusal, outcomes: [] };
  if (keyFile) {
    try {
      const key = readKeyFile(keyFile, entry?.options);
      return { outcomes: [await terms.volume.test(key, signal)] };
    } catch (error) {
      const cause = `its key file ${keyFile} cannot be read at boot: ${problemOf(error).cause}`;
      return { obstacle: { cause, remedy: "correct /etc/crypttab" }, outcomes: [] };
    }
  }
  const outcomes: Outcome[] = [];
  for (const secret of secrets) outcomes.push(await outcomeOf(wanted, terms, secret, signal));
  const doubt = entry?.asker === "systemd" ? await doubtOfSystemd(entry, signal) : undefined;
  return { outcomes, doubt };
}
