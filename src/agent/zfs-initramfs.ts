/**
 * Serves zfs-initramfs. Our key hook leaves a request and waits a moment. After that, and always
 * before OpenZFS 2.2, we load the key behind the waiting prompt and then dismiss the prompt.
 */
import { existsSync, rmSync } from "node:fs";
import { readIfPresent } from "../base/files";
import { unlockDataset } from "../volumes/zfs";
import { argumentsOf, findProcesses } from "./processes";
import type { Asker, Prompt } from "./prompt";
import { zfsTerms } from "./terms";

const REQUEST = "/run/mandos-unlock/zfs-request";
/** Left for the hook while we have no key for its request. */
const NO_KEY = "/run/mandos-unlock/zfs-no-key";
const CURRENT_DATASET = "/run/zfs_fs_name";

const unlocked = new Set<string>();

function waitingPrompts(dataset: string): string[] {
  const asks = (pid: string): boolean => {
    const args = argumentsOf(pid).join(" ");
    return args === `load-key ${dataset}` || args.endsWith(`Encrypted ZFS password for ${dataset}`);
  };
  return ["zfs", "plymouth"].flatMap(findProcesses).filter(asks);
}

function dismiss(dataset: string): void {
  // Once zfsunlock has been started, the boot waits here for it, even if its user has left.
  rmSync("/run/zfs_unlock_complete_notify", { force: true });
  for (const pid of waitingPrompts(dataset)) {
    try {
      // zfs switches the echo back on after SIGINT, but not after SIGTERM.
      process.kill(Number(pid), "SIGINT");
    } catch {
      // It has ended by itself.
    }
  }
}

export const zfsInitramfs: Asker = {
  async prompts(): Promise<Prompt[]> {
    const dataset = readIfPresent(CURRENT_DATASET)?.replace(/\n$/, "");
    if (!dataset || dataset === "-") return [];
    if (unlocked.has(dataset)) {
      // Under Plymouth the script asks three times, whatever became of the key.
      dismiss(dataset);
      return [];
    }
    const isOpen = (): boolean =>
      readIfPresent(REQUEST) === `${dataset}\n` || waitingPrompts(dataset).length > 0;
    if (!isOpen()) return [];
    return [
      {
        id: `zfs ${dataset}`,
        ...zfsTerms(dataset),
        series: dataset,
        // The hook's request and the prompt after it are one question, with a gap between them.
        isOpen: (): boolean => readIfPresent(CURRENT_DATASET) === `${dataset}\n`,
        async answer(key: Buffer, signal: AbortSignal): Promise<void> {
          await unlockDataset(dataset, key, signal);
          unlocked.add(dataset);
          dismiss(dataset);
        },
        pass: (): void => void Bun.write(NO_KEY, dataset).catch((): void => {}),
      },
    ];
  },
  shown(): string | undefined {
    const dataset = readIfPresent(CURRENT_DATASET)?.replace(/\n$/, "");
    if (!dataset || waitingPrompts(dataset).length === 0) return undefined;
    return unlocked.has(dataset) ? "" : `Enter passphrase for '${dataset}': `;
  },
  // A waiting `zfs load-key` causes no event.
  watched: (): [] | undefined =>
    process.env.BOOT === "zfs" || existsSync(CURRENT_DATASET) ? undefined : [],
  isDone: (): boolean => process.env.BOOT !== "zfs" || existsSync("/run/zfs_unlock_complete"),
};
