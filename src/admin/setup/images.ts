/** Looks at the images, and builds them anew. */
import { Fatal } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { say } from "../../base/log";
import { run } from "../../base/programs";
import { onAbort } from "../../base/wait";
import type { KeyFiles } from "../../keys/files";
import { PluginRunnerSettings } from "../../settings/plugin-runner";
import { checkEntries } from "../check/entries";
import type { Finding } from "../check/finding";
import { sealingOf } from "../check/image/sealed";
import { imageBuilder } from "../image/builder";
import { hostEntries, planImage } from "../image/plan";
import { BUILD_LOG } from "./workspace";

/** Whether each image holds what would go into it today. "failed" is one that will boot. */
export async function inspectImages(
  keys: KeyFiles | undefined,
  signal: AbortSignal,
): Promise<Finding[]> {
  const runner = PluginRunnerSettings.read();
  const stored = hostEntries(runner);
  const contents = { files: planImage(stored, runner, keys), sealing: sealingOf(stored, keys) };
  const findings: Finding[] = [];
  for await (const finding of checkEntries({
    ...contents,
    accepted: [],
    asking: undefined,
    signal,
  }))
    findings.push(finding);
  return findings;
}

/**
 * A builder that is cut off can leave half an image. So no signal reaches it, it writes to no pipe
 * of ours, and it holds the lock until it is done.
 */
export async function buildImages(lock: number, signal: AbortSignal): Promise<void> {
  const command = imageBuilder();
  if (!command) throw new Fatal("nothing here builds an image: install initramfs-tools or dracut");
  say(`building the images with ${command.join(" ")}, which can take minutes`);
  const forget = onAbort(signal, (): void => say("stopping as soon as the images are whole"));
  const { status } = await run(["sh", "-c", 'exec "$@" >"$0" 2>&1', BUILD_LOG, ...command], {
    env: { PATH: `${process.env.PATH ?? ""}:/usr/sbin:/sbin:/usr/bin:/bin`.replace(/^:/, "") },
    extra: lock,
  });
  forget();
  const lines = readIfPresent(BUILD_LOG)?.match(/.+/g) ?? [];
  const isNews = (line: string): boolean => /^(mandos-unlock|update-initramfs): /.test(line);
  for (const line of status === 0 ? lines.filter(isNews) : lines.slice(-15))
    say(line.replace(/^mandos-unlock: /, ""));
  if (status !== 0)
    throw new Fatal(
      `${command[0]} failed with status ${status}; ${BUILD_LOG} has all that it said`,
    );
}
