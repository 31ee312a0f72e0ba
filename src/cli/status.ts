/** `mandos-unlock status`: what is set up here. It asks no server and changes nothing. */

import type { LuksrkuStatus } from "../admin/setup/other-status";
import {
  type ImageStatus,
  type MachineStatus,
  type SlotStatus,
  statusOf,
  type VolumeStatus,
} from "../admin/setup/status";
import { describeUnlock, type Unlock } from "../agent/last-boot";
import { collect, newCommand, parse } from "../base/command";
import { Exit } from "../base/errors";
import { untilSignalled } from "../base/lifetime";
import { print, printJson } from "../base/log";
import { printable } from "../base/text";
import { SETTINGS_FILE } from "../settings/file";

const EPILOGUE = `It proves nothing about the next boot; mandos-unlock check does that.

Examples:
  mandos-unlock status
  mandos-unlock status --device /dev/sdb1 --json`;

const REMARKS: Record<SlotStatus["evidence"], string> = {
  marked: "is ours",
  unmarked: "is ours (unmarked)",
  possible: "may be ours (unmarked)",
  foreign: "is another machine's",
};

function volumeLine({ name, device, type, slots, problem, isNeeded }: VolumeStatus): string {
  if (problem) return `${name}: ${problem}`;
  const need = isNeeded ? "" : "; a boot does not ask for it";
  if (type === "zfs") return `${name}: a ZFS encryption root, which has no slots${need}`;
  const said = slots.map(
    ({ slot, evidence, isRetiring }: SlotStatus): string =>
      `slot ${slot} ${REMARKS[evidence]}${isRetiring ? " and old" : ""}`,
  );
  const place = device === name ? "" : ` on ${device}`;
  return `${name}${place}, ${type?.toUpperCase()}: ${said.join(", ") || "no slot is ours"}${need}`;
}

const imageLine = ({ path, message, remedy }: ImageStatus): string =>
  `${path} ${message}${remedy ? ` -> ${remedy}` : ""}`;

const toUse = (line: string): string =>
  `to use it, put "${line}" into ${SETTINGS_FILE}, rebuild the images, and run mandos-unlock check`;

function luksrkuLines({
  path,
  isUsed,
  host,
  volumes,
  crypttabLines,
  warnings = [],
  problem,
}: LuksrkuStatus): string[] {
  return [
    problem ?? `${path}: host ${host}, with ${volumes.join(", ")}`,
    ...(isUsed ? [] : [toUse(`luksrku = ${path}`)]),
    ...crypttabLines.map((line: string): string => `add this line to /etc/crypttab: ${line}`),
    ...warnings,
  ];
}

function clevisLines(status: MachineStatus): string[] {
  const lines = status.volumes.flatMap(({ name, clevis }: VolumeStatus): string[] => {
    const { slots = [], servers = [], problems = [] } = clevis ?? {};
    const usable =
      slots.length > 0 ? [`slot ${slots.join(", ")} is bound to ${servers.join(", ")}`] : [];
    return [...usable, ...problems].map((line: string): string => `${name}: ${line}`);
  });
  if (lines.length === 0) return status.clevis ? ["no volume is bound; run clevis luks bind"] : [];
  return status.clevis ? lines : [...lines, toUse("clevis = yes")];
}

function rows(status: MachineStatus): [heading: string, lines: string[], otherwise?: string][] {
  const { keyId, keydir, name, servers, lastBoot, isUnfinished, threshold, tpm } = status;
  const binding = tpm?.pcrs.length ? `, and bound to PCR ${tpm.pcrs.join(", ")}` : "";
  const unread = status.problems.length > 0 ? "cannot be read" : undefined;
  const next =
    status.clevis || status.luksrku?.isUsed ? "only Mandos needs them" : "run mandos-unlock setup";
  return [
    ["key ID", keyId ? [`${keyId}, in ${keydir}`] : [], unread ?? `none in ${keydir}; ${next}`],
    ["name", name ? [name] : []],
    ["sent to", servers],
    [
      "shares",
      threshold > 1 ? [`any ${threshold} of these ${servers.length} servers unlock it`] : [],
    ],
    ["tpm", tpm ? [`images are to hold the keys sealed${binding}`] : []],
    ["setup", isUnfinished ? ["is not finished; run mandos-unlock setup again"] : []],
    ["volume", status.volumes.map(volumeLine), "none is encrypted; name one with --device"],
    ["luksrku", status.luksrku ? luksrkuLines(status.luksrku) : []],
    ["clevis", clevisLines(status)],
    ["image", status.images.map(imageLine), "none in /boot"],
    [
      "last boot",
      (lastBoot ?? []).map((one: Unlock): string => describeUnlock(one)),
      lastBoot
        ? "no server's secret was used: it was typed, or opened in another way"
        : "only root can see that",
    ],
    ["problem", status.problems],
  ];
}

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock status",
    "Shows the volumes and our slots in them, the key ID, the images, and how the last boot was unlocked.",
    EPILOGUE,
  )
    .option("-d, --keydir <DIR>", "directory of the keys")
    .option(
      "--device <DEV>",
      "show only this LUKS device or ZFS encryption root (repeatable)",
      collect,
    )
    .option("--json", "print JSON");
  const {
    keydir,
    device = [],
    json,
  } = parse(command, args).opts<{ keydir?: string; device?: string[]; json?: boolean }>();
  const status = await statusOf(keydir, device, untilSignalled());
  if (json) printJson(status);
  for (const [heading, lines, otherwise] of json ? [] : rows(status))
    for (const line of lines.length > 0 || !otherwise ? lines : [otherwise])
      print(`${heading.padEnd(10)} ${printable(line)}\n`);
  return Exit.ok;
}
