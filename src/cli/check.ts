/** `mandos-unlock check`: proof, before a reboot, that this machine will come back. */

import type { Finding } from "../admin/check/finding";
import { lineOf } from "../admin/check/report";
import { runChecks, verdictOf } from "../admin/check/run";
import { collect, newCommand, parse } from "../base/command";
import { Exit } from "../base/errors";
import { untilSignalled } from "../base/lifetime";
import { print, printJson } from "../base/log";
import { printable } from "../base/text";
import { ACCEPT, type Entry, entry, KEY_SETTINGS, resolve } from "../settings/table";
import { DOUBTS } from "../settings/values";
import { addClientFlags, showOnly } from "./flags";

const EPILOGUE = `It unpacks each image that the boot loader offers, and runs the image's own
binary over the links and addresses that the boot will have, up to testing the
key on each volume. Nothing on the running system changes, and no secret is
shown. Each server is really asked, which may ask someone for approval.
--timeout bounds the wait for servers (default: 12, or 30 with a luksrku
broadcast).

Exit status 0 means that this machine will unlock, and 1 that this is not proven.

Examples:
  mandos-unlock check && reboot
  mandos-unlock check --accept lease
  mandos-unlock check --device /dev/sdb2 --json`;

/** The client's other flags are accepted, and change nothing here. */
const SHOWN: string[] = [
  ...["connect", "server", "interface", "keydir", ...KEY_SETTINGS],
  ...["luksrku", "luksrku-server", "priority", "timeout", "require-signature", "debug"],
];

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock check",
    "Rehearses the next boot, to prove that this machine will unlock.",
    EPILOGUE,
  );
  const given = addClientFlags(command);
  showOnly(command, SHOWN);
  command
    .option(
      "--device <PATH>",
      "a LUKS device or image, or a ZFS encryption root, to test in place of this machine's volumes (repeatable)",
      collect,
    )
    .option("--volume <NAME>", "with --device, test only this key of a bundle")
    .option(
      "--accept <DOUBTS>",
      `take on trust what only a boot can show: ${DOUBTS.join(", ")} (repeatable)`,
      collect,
    )
    .option("--json", "print JSON");
  const {
    device = [],
    volume,
    accept = [],
    json,
  } = parse(command, args).opts<{
    device?: string[];
    volume?: string;
    accept?: string[];
    json?: boolean;
  }>();
  const entries = accept.map((value: string): Entry => entry(ACCEPT, value, "--accept"));
  const request = {
    ...given,
    devices: device,
    bundleName: volume,
    accepted: resolve(entries).accepted,
  };
  const signal = untilSignalled();
  const findings: Finding[] = [];
  for await (const finding of runChecks(request, signal)) {
    if (signal.aborted) throw signal.reason;
    findings.push(finding);
    if (!json) print(lineOf(finding));
  }
  const { ok, verdict } = verdictOf(findings, request);
  if (json) printJson({ ok, verdict, checks: findings });
  else print(`${printable(verdict)}\n`);
  return ok ? Exit.ok : Exit.failure;
}
