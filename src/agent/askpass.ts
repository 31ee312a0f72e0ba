/** Answers cryptsetup's askpass through its FIFO, beside the console, Plymouth and dropbear. */
import { closeSync, constants, existsSync, openSync } from "node:fs";
import { readIfPresent, writeAll } from "../base/files";
import { Notice, type Watched } from "../linux/notify";
import { asksForPassphrase, type CrypttabEntry, parseCrypttab } from "../volumes/crypttab";
import { argumentsOf, environmentOf, findProcesses, openFifo, runs } from "./processes";
import type { Asker, Prompt } from "./prompt";
import { termsInEnvironment } from "./terms";

export const IMAGE_CRYPTTAB = "/cryptroot/crypttab";

/** Left by the boot script of clevis-initramfs. */
const CLEVIS_AT_WORK = "/run/clevis.pid";

const answered = new Set<string>();

/** As `Asker.shown`. askpass ends its line only as it ends. */
export function askpassShown(): string | undefined {
  const running = findProcesses("askpass");
  const open = running.find((pid: string): boolean => !answered.has(pid));
  return open ? argumentsOf(open)[0] : running.length > 0 ? "" : undefined;
}

function promptOf(pid: string): Prompt[] {
  const terms = termsInEnvironment(environmentOf(pid));
  const fifo = openFifo(pid, "passfifo");
  if (!terms || !fifo) return [];
  return [
    {
      id: `askpass ${pid}`,
      ...terms,
      series: terms.volume.name,
      isContested: existsSync(CLEVIS_AT_WORK),
      isOpen: (): boolean => runs(pid, "askpass"),
      async answer(key: Buffer): Promise<void> {
        // Going through this process's own descriptor fails once it has ended, so a key cannot
        // land in the next volume's prompt.
        const fd = openSync(fifo, constants.O_WRONLY | constants.O_NONBLOCK);
        try {
          writeAll(fd, key);
          answered.add(pid);
        } finally {
          closeSync(fd);
        }
      },
    },
  ];
}

export const askpass: Asker = {
  prompts: async (): Promise<Prompt[]> => findProcesses("askpass").flatMap(promptOf),
  shown: askpassShown,
  watched: (): Watched[] => [
    { directory: "/lib/cryptsetup", notices: Notice.opened },
    // This one appears with the driver.
    ...(existsSync("/dev/mapper")
      ? [{ directory: "/dev/mapper", notices: Notice.made | Notice.movedIn }]
      : []),
  ],
  isDone(): boolean {
    const volumes = parseCrypttab(readIfPresent(IMAGE_CRYPTTAB) ?? "").filter(asksForPassphrase);
    // With cryptopts= on the kernel's command line, the table is written after we have started.
    if (volumes.length === 0) return !/\bcryptopts=/.test(readIfPresent("/proc/cmdline") ?? "");
    return volumes.every(({ name }: CrypttabEntry): boolean => existsSync(`/dev/mapper/${name}`));
  },
};
