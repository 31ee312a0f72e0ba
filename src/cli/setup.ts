/** `mandos-unlock setup`: from a machine that asks for its passphrase to one that needs nobody. */
import { isTyped } from "../admin/enroll/questions";
import { hostName, sectionName } from "../admin/enroll/section";
import { parseShareCount } from "../admin/enroll/sharing";
import { checkTarget } from "../admin/setup/delivery";
import { runSetup } from "../admin/setup/run";
import { DEFAULT_TIMEOUT_S } from "../admin/setup/servers";
import type { Wishes } from "../admin/setup/wishes";
import { collect, newCommand, parse } from "../base/command";
import { Exit, Fatal } from "../base/errors";
import { untilSignalled } from "../base/lifetime";
import { say, setDebug } from "../base/log";
import { ACCEPT, type Entry, entry, resolve, TPM_PCRS } from "../settings/table";
import { DOUBTS, parsePcrs, parseSeconds } from "../settings/values";

interface Options {
  to?: string[];
  forget?: string[];
  device?: string[];
  passfile?: string[];
  sshOption?: string[];
  accept?: string[];
  output?: string;
  name?: string;
  host?: string;
  checker?: string;
  threshold?: string;
  tpm?: boolean;
  tpmPcrs?: string;
  timeout: string;
  rotate?: boolean;
  replace?: boolean;
  yes?: boolean;
  debug?: boolean;
}

const EPILOGUE = `It makes keys, adds a random key to each LUKS volume that a boot asks for, sends
the section to each server, rebuilds the images and runs check. It shows its
plan first. Run it again at any time: it does only what is missing. Without
--to, or for Debian's server, it writes the section to a file and says what to
do with it.

No credential for a server may stay on this machine. Type the password, forward
an agent, or run it as a pipe from your workstation.

Examples:
  mandos-unlock setup --to root@keys1 --to root@keys2
  mandos-unlock setup --to keys1 --to keys2 --to keys3 --threshold 2 --tpm
  mandos-unlock setup --rotate
  ssh root@client mandos-unlock setup --yes --passfile - --output - <passphrase |
    ssh root@keys1 mandos-unlock-server add`;

const mistake = (cause: string): Fatal => new Fatal(cause, Exit.usage);

function tpmSettings({ tpm, tpmPcrs }: Options): Entry[] {
  const on = { name: "tpm", value: "yes" };
  if (tpmPcrs === undefined) return tpm ? [on] : [];
  if (tpmPcrs.trim() === "") throw mistake("--tpm-pcrs needs numbers of PCRs, such as 7, or none");
  const { name, value } = entry(TPM_PCRS, tpmPcrs, "--tpm-pcrs");
  return [on, { name, value: parsePcrs(value).join(", ") || "none" }];
}

function wishesOf(options: Options): Wishes {
  const { output, name, host, checker, threshold, passfile: passfiles = [], yes = false } = options;
  for (const [flag, value] of Object.entries({ output, name, host, checker }))
    if (value !== undefined && !/^[^\p{Cc}\u2028\u2029]*\S[^\p{Cc}]*$/u.test(value))
      throw mistake(`--${flag} must be one line of text`);
  if (host !== undefined && hostName(host) !== host)
    throw mistake(`--host "${host}": it must be a host name or an address`);
  if (name !== undefined && sectionName(name) !== name)
    say(`warning: the server cannot take the name "${name}"; using [${sectionName(name)}]`);
  if (passfiles.includes("-") && !yes)
    throw mistake("--passfile - leaves no way to ask; add --yes");
  const timeout = { name: "timeout", parse: parseSeconds };
  const accepted = (options.accept ?? []).map(
    (one: string): Entry => entry(ACCEPT, one, "--accept"),
  );
  return {
    to: (options.to ?? []).map(checkTarget),
    forget: options.forget ?? [],
    devices: options.device ?? [],
    passfiles,
    output,
    name,
    host,
    checker: checker?.trim(),
    threshold: threshold === undefined ? undefined : parseShareCount("threshold", threshold, 1),
    tpm: tpmSettings(options),
    isRotation: !!options.rotate,
    mayReplace: !!options.replace,
    isConfirmed: yes,
    ssh: { options: options.sshOption ?? [], mayAsk: isTyped() && !(yes && passfiles.length > 0) },
    seconds: resolve([entry(timeout, options.timeout, "--timeout")]).timeout ?? DEFAULT_TIMEOUT_S,
    accepted: resolve(accepted).accepted,
  };
}

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock setup",
    "Enrols this machine with its servers, and proves that it will unlock.",
    EPILOGUE,
  )
    .option(
      "--to <[USER@]HOST>",
      "send the section there through ssh; remembered (repeatable)",
      collect,
    )
    .option("--threshold <T>", "give each server a share, so that it takes T to unlock; remembered")
    .option("--tpm", "seal the keys in the images to the TPM, and replace those that were not")
    .option("--tpm-pcrs <PCRS>", "as --tpm, and bind them to these PCRs, such as 7, or to none")
    .option("--rotate", "change the disk key; the old slot goes once every server has the new")
    .option(
      "-F, --passfile <FILE>",
      "a passphrase that opens the volumes now, or stdin for - (repeatable)",
      collect,
    )
    .option("-y, --yes", "do not ask whether to go on")
    .option("-o, --output <FILE>", "write the section there, or to stdout for -")
    .option(
      "--device <DEV>",
      "also enrol this LUKS device or ZFS encryption root (repeatable)",
      collect,
    )
    .option("-n, --name <NAME>", "the client's name on the servers (default: this machine's)")
    .option("--host <HOST>", "where the servers' checker finds this machine (default: the name)")
    .option("--checker <COMMAND>", "the servers' checker, as written in clients.conf")
    .option("--replace", "take over a section of this name that has another key")
    .option(
      "--forget <HOST>",
      "stop counting on this server, or on the volume UUID=... (repeatable)",
      collect,
    )
    .option("--ssh-option <OPTION>", "pass this to ssh -o (repeatable)", collect)
    .option("--accept <DOUBTS>", `as for check: ${DOUBTS.join(", ")} (repeatable)`, collect)
    .option("--timeout <SECONDS>", "the longest wait for servers", String(DEFAULT_TIMEOUT_S))
    .option("--debug", "say what is going on; never shows a secret");
  const options = parse(command, args).opts<Options>();
  setDebug(!!options.debug);
  return runSetup(wishesOf(options), untilSignalled());
}
