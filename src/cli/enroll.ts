/** `mandos-unlock enroll`: the section that the server's clients.conf needs. */
import { fstatSync, fsyncSync } from "node:fs";
import { Option } from "commander";
import { adviseCarrying } from "../admin/enroll/advice";
import { randomKey } from "../admin/enroll/ownership";
import { askNewSecret, readPassfile, readSecretFile } from "../admin/enroll/passphrase";
import { isTyped } from "../admin/enroll/questions";
import { dealKeys, sealKeys, sealShares } from "../admin/enroll/secret";
import {
  describeChecker,
  formatSection,
  hostName,
  machineName,
  sectionName,
  sshHostKey,
} from "../admin/enroll/section";
import { type Sharing, shareName, sharingOf, writeShares } from "../admin/enroll/sharing";
import { disksToEnrol, objectionTo, withNewSlots } from "../admin/enroll/trying";
import { testZfsKeys } from "../admin/enroll/zfs";
import { imageBuilder } from "../admin/image/builder";
import { collect, newCommand, parse } from "../base/command";
import { causeOf, Exit, Fatal } from "../base/errors";
import { untilSignalled } from "../base/lifetime";
import { print, say } from "../base/log";
import { readKeyFiles } from "../keys/files";
import { loadKeys } from "../keys/load";
import type { PgpKeys } from "../keys/pgp-key";
import { readSettings, SETTINGS_FILE } from "../settings/file";
import { resolve } from "../settings/table";
import { ANY_VOLUME } from "../volumes/bundle";
import { isBootsKeydir } from "./keydir";

interface Options {
  dir?: string;
  keydir?: string;
  name?: string;
  passfile?: string;
  ssh: boolean;
  test: boolean;
  device?: string[];
  volume?: string[];
  threshold?: string;
  shares?: string;
  output?: string;
}

const EPILOGUE = `It is one step of mandos-unlock setup, for scripts, and ends by naming the next.

Examples:
  mandos-unlock enroll --device /dev/sda3 >section.conf
  mandos-unlock enroll --volume sda3_crypt=root.key --volume tank/data=data.key
  mandos-unlock enroll --device /dev/sda3 --threshold 2 --shares 3 --output sections`;

function readVolumeKeys(volumes: string[]): Map<string, Buffer> {
  const keys = new Map<string, Buffer>();
  for (const text of volumes) {
    const [, name, path] = /^([^=\p{Cc}]*[^=\s\p{Cc}])=(.+)$/su.exec(text) ?? [];
    if (!name || !path) throw new Fatal(`--volume "${text}": it must be NAME=FILE`, Exit.usage);
    const volume = name.replace(/^\/dev\/mapper\//, "");
    if (keys.has(volume)) throw new Fatal(`--volume ${volume} is given twice`, Exit.usage);
    keys.set(volume, readSecretFile(path));
  }
  return keys;
}

function printSection(text: string): void {
  try {
    print(text);
    // A full or a distant disk may say so only now.
    if (fstatSync(1).isFile()) fsyncSync(1);
  } catch (error) {
    throw new Fatal(`cannot write the section: ${causeOf(error)}`);
  }
}

async function blobsOf(
  keys: Map<string, Buffer>,
  sharing: Sharing | undefined,
  pgp: PgpKeys,
): Promise<Buffer[]> {
  if (!sharing) return [await sealKeys(keys, pgp)];
  const blobs: Buffer[] = [];
  for (const share of await dealKeys(keys, sharing.threshold, sharing.count))
    blobs.push(await sealShares([share], pgp));
  return blobs;
}

function carryingOf(sharing: Sharing | undefined): string {
  if (!sharing) return "take the section to each server, as section.conf";
  const { directory, count, threshold } = sharing;
  return `take each of ${directory}/${shareName(0)} to ${shareName(count - 1)} to a server of its own, as section.conf, and delete them here; any ${threshold} unlock this machine`;
}

function sayNextSteps(
  name: string,
  sshKey: string | undefined,
  isOwn: boolean,
  sharing: Sharing | undefined,
): void {
  say(`${describeChecker({ name, sshKey })}, or it soon disables it; --name sets that name`);
  say(`next: ${carryingOf(sharing)}`);
  adviseCarrying(name);
  const first = isOwn ? "" : `set keydir in ${SETTINGS_FILE}, or copy the keys to its default; `;
  const build = (imageBuilder() ?? ["update-initramfs", "-u", "-k", "all"]).join(" ");
  say(`then, here: ${first}${build} && mandos-unlock check`);
}

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock enroll",
    "Prints this machine's section for the server's clients.conf. Without a source for the secret, it asks for the passphrase.",
    EPILOGUE,
  )
    .option("-d, --keydir <DIR>", "directory of the keys")
    .option("-n, --name <NAME>", "the client's name and host (default: this machine's)")
    .option(
      "-F, --passfile <FILE>",
      "take the secret from FILE, or stdin for -; with --device, FILE holds a passphrase that opens it now",
    )
    .option(
      "--device <DEV>",
      "add a random key to a free slot of this LUKS volume, and enrol that (repeatable)",
      collect,
    )
    .option(
      "--volume <NAME=FILE>",
      "a key for one crypttab name or ZFS encryption root (repeatable)",
      collect,
    )
    .option("--threshold <T>", "split the secret, so that it takes T servers to unlock")
    .option("--shares <N>", "with --threshold: the number of servers")
    .option("-o, --output <DIR>", "with --threshold: write a section for each server there")
    .option("-S, --no-ssh", "leave out the SSH checker")
    .option("--no-test", "do not test a typed passphrase on this machine's volumes")
    .addOption(new Option("--dir <DIR>").hideHelp())
    .addOption(new Option("-p, --password").hideHelp());
  const options = parse(command, args).opts<Options>();
  const { keydir = options.dir, passfile, device: devices = [], volume = [] } = options;
  const sharing = sharingOf(options);
  const name = options.name ?? (await machineName());
  if (name === "") throw new Fatal("--name cannot be empty", Exit.usage);
  const { keyId, pgp } = await loadKeys(
    readKeyFiles(keydir ? { keydir } : resolve(readSettings(undefined)).keys),
  );
  const isOwn = !keydir || isBootsKeydir(keydir);

  const keys = readVolumeKeys(volume);
  const read = devices.length > 0 ? readPassfile : readSecretFile;
  const fromFile = passfile === undefined ? undefined : read(passfile);
  const signal = untilSignalled();
  // Everything that can be refused is refused before a disk is written to.
  const disks = await disksToEnrol(devices, signal);
  const objection = async (key: Buffer): Promise<string | undefined> => {
    const cause = options.test ? await objectionTo(key, signal) : undefined;
    // A script may be enrolling another machine, whose keys it has.
    if (!cause || isOwn || isTyped()) return cause;
    say(`warning: ${cause}`);
    return undefined;
  };
  const general =
    disks.length > 0
      ? randomKey()
      : (fromFile ?? (keys.size > 0 ? undefined : await askNewSecret(objection, signal)));
  if (general) keys.set(ANY_VOLUME, general);
  await testZfsKeys(keys, signal);
  const sshKey = options.ssh ? sshHostKey() : undefined;
  const fingerprint = pgp.privateKey.getFingerprint();
  const sections = (await blobsOf(keys, sharing, pgp)).map((blob: Buffer): string =>
    formatSection({ name, keyId, fingerprint, blob, sshKey }),
  );
  const finish = (): void =>
    sharing ? writeShares(sharing.directory, sections) : printSection(sections.join(""));
  if (general) await withNewSlots(disks, { key: general, keyId }, fromFile, finish, signal);
  else finish();

  if (sectionName(name) !== name || hostName(name) !== name) {
    say(
      `warning: the server cannot take the name "${name}"; using [${sectionName(name)}] with host ${hostName(name)}`,
    );
  }
  sayNextSteps(name, sshKey, isOwn, sharing);
  return Exit.ok;
}
