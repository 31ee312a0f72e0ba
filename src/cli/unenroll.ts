/** `mandos-unlock unenroll`: back to a disk that only people can open. */
import { Option } from "commander";
import { unenroll } from "../admin/setup/unenroll";
import { collect, newCommand, parse } from "../base/command";
import { Exit, Fatal } from "../base/errors";
import { untilSignalled } from "../base/lifetime";
import type { Entry } from "../settings/table";

const EPILOGUE = `It asks for a passphrase of each volume, and removes nothing unless each opens a
slot that is not ours. The keys, the images and the servers stay as they are.

Examples:
  mandos-unlock unenroll
  mandos-unlock unenroll --device /dev/sdb1 --passfile passphrase`;

interface Options {
  device?: string[];
  passfile?: string[];
  slot?: string[];
  keydir?: string;
}

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock unenroll",
    "Removes our key slots from this machine's LUKS volumes.",
    EPILOGUE,
  )
    .option("--device <DEV>", "only from this LUKS device or image (repeatable)", collect)
    .option(
      "-F, --passfile <FILE>",
      "take the passphrase from FILE, or stdin for - (repeatable)",
      collect,
    )
    .option("--slot <NUMBER>", "with one --device: this slot is ours too (repeatable)", collect)
    .option("-d, --keydir <DIR>", "the keys by which our slots are known")
    .addOption(new Option("-y, --yes").hideHelp());
  const { device = [], passfile = [], slot = [], keydir } = parse(command, args).opts<Options>();
  if (
    slot.length > 0 &&
    (device.length !== 1 || !slot.every((one: string): boolean => /^\d\d?$/.test(one)))
  )
    throw new Fatal("--slot needs a number, and exactly one --device", Exit.usage);
  const flags: Entry[] = keydir === undefined ? [] : [{ name: "keydir", value: keydir }];
  return unenroll(
    { devices: device, passfiles: passfile, slots: slot.map(Number), flags },
    untilSignalled(),
  );
}
