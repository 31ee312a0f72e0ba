/** With no subcommand: mandos-client(8mandos), and the keyscript. */

import type { Asker } from "../agent/prompt";
import { type Terms, termsInEnvironment } from "../agent/terms";
import { newCommand, parse } from "../base/command";
import { causeOf, Exit, Fatal } from "../base/errors";
import { writeAll } from "../base/files";
import { untilSignalled, withTimeout } from "../base/lifetime";
import { print } from "../base/log";
import { gatherMeans } from "../supervisor/means";
import { fetchOnce } from "./fetch";
import { addClientFlags, type Given, loadSettings } from "./flags";

const USAGE = "[options] [KEY-FIELD]\n       mandos-unlock COMMAND [options]";

const EPILOGUE = `Commands, each with its own --help:
  setup     enrol this machine with its servers, or rotate its disk key
  status    show the volumes, our slots, the images and the last boot
  check     prove, before a reboot, that this machine will unlock
  unenroll  remove our key slots
  keygen    make this machine's keys; a step of setup, for scripts
  enroll    print this machine's section for a server; another such step
  discover  list the servers on each link
  agent     answer passphrase prompts; the boot scripts start it

Examples:
  mandos-unlock --connect '[fe80::1%eth0]:9601' | wc -c
  mandos-unlock --timeout 30 --volume data | cryptsetup open --key-file=- /dev/sdb data
  mandos-unlock --luksrku /etc/luksrku-client.bin --volume data | wc -c
  mandos-unlock --clevis /dev/sdb | wc -c

Exit status: 0 done, 1 failure, 2 bad flag or setting, 3 bad keys, 4 time-out,
128+N signal N.`;

async function fetchAsKeyscript(given: Given, terms: Terms): Promise<Buffer> {
  const { raceWithPrompt } = await import("../agent/keyscript");
  const { runAgent } = await import("../agent/agent");
  const { forgetUnlock, witnessOfBoot } = await import("../agent/last-boot");
  if (terms.tried > 0) forgetUnlock(terms.volume.name);
  const signalled = untilSignalled();
  const fetch = async (asker: Asker, over: AbortSignal): Promise<void> => {
    const settings = loadSettings(given);
    if (settings.isOff) return;
    const { signal } = withTimeout(over, settings.timeout);
    const witness = await witnessOfBoot(settings);
    const means = await gatherMeans(settings, "one of several", signal);
    if (means)
      await runAgent(
        { askers: [asker], reach: "boot", isEager: true, witness },
        settings,
        means,
        signal,
      );
    if (!over.aborted) throw signal.reason;
  };
  const passphrase = await raceWithPrompt(terms, fetch, signalled);
  if (!passphrase) throw signalled.reason ?? new Fatal(`no passphrase for ${terms.volume.name}`);
  return passphrase;
}

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock",
    "Fetches this machine's secret from a Mandos, luksrku or Tang server and writes it to stdout.",
    EPILOGUE,
  )
    .usage(USAGE)
    .argument("[KEY-FIELD]", "crypttab's third field, which a keyscript is given; ignored");
  const given = addClientFlags(command);
  command
    .option("--volume <NAME>", "take this volume's key from a bundle, or from luksrku")
    .option("--clevis <DEV>", "recover this LUKS2 volume's passphrase from Tang servers")
    .option("--usage", "show a short usage message");
  const terms = termsInEnvironment(process.env);
  // cryptsetup passes the field as it stands, even if it looks like a flag.
  parse(command, terms && args.length === 1 && args[0] === process.env.CRYPTTAB_KEY ? [] : args);
  const options = command.opts<{ volume?: string; clevis?: string; usage?: boolean }>();
  if (options.usage) {
    const flags = command.options.map(
      ({ flags: text }: { flags: string }): string => `[${text.replace(", ", "|")}]`,
    );
    print(
      `Usage: mandos-unlock ${flags.join(" ").replace(/(.{1,64}\])(?: |$)/g, "$1\n       ")}[KEY-FIELD]\n`,
    );
    return Exit.ok;
  }
  // A mistyped command must not end with the secret on the screen.
  const [field = "none"] = command.args;
  if (!terms && !/^(none|-)$|\//.test(field)) {
    throw new Fatal(`"${field}" is not a command`, Exit.usage, "see mandos-unlock --help");
  }
  const secret = terms
    ? await fetchAsKeyscript(given, {
        ...terms,
        volume: { ...terms.volume, name: options.volume ?? terms.volume.name },
      })
    : await fetchOnce(given, options);
  try {
    writeAll(1, secret);
  } catch (error) {
    throw new Fatal(`cannot write the secret: ${causeOf(error)}`);
  }
  return Exit.ok;
}
