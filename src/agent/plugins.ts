/** The user's own plugin-runner(8mandos) plugins, as further sources of secrets. */
import { readIfPresent } from "../base/files";
import { debug } from "../base/log";
import { run } from "../base/programs";
import { Bell, sleep } from "../base/wait";
import { MAX_SECRET_LENGTH } from "../openpgp/limits";
import type { Source } from "../supervisor/source";

export const PLUGIN_LIST = "/etc/mandos-unlock/plugins.json";
export const PLUGIN_DIRECTORY = "/lib/mandos/plugins.d";
export const PLUGIN_HELPER_DIRECTORY = "/lib/mandos/plugin-helpers";

export interface Plugin {
  name: string;
  args: string[];
  env: Record<string, string>;
  user: { uid: number; gid: number };
}

export class Plugins {
  readonly #bell = new Bell();
  #wanted = true;

  want(wanted: boolean): void {
    this.#wanted = wanted;
    if (wanted) this.#bell.ring();
  }

  /** Runs each plugin of the image again and again, for as long as a secret is wanted. */
  async run(
    retryMs: number,
    deliver: (source: Source, secret: Buffer) => void,
    signal: AbortSignal,
  ): Promise<void> {
    const plugins: Plugin[] = JSON.parse(readIfPresent(PLUGIN_LIST) ?? "[]");
    const repeat = async ({ name, args, env, user }: Plugin): Promise<void> => {
      while (!signal.aborted) {
        if (!this.#wanted) {
          await this.#bell.wait(signal);
          continue;
        }
        const { status, output, errors } = await run([`${PLUGIN_DIRECTORY}/${name}`, ...args], {
          env: { MANDOSPLUGINHELPERDIR: PLUGIN_HELPER_DIRECTORY, ...env },
          user,
          signal,
          showErrors: true,
        });
        debug(`plugin ${name} ended with status ${status} ${errors}`);
        if (status === 0 && output.length <= MAX_SECRET_LENGTH)
          deliver({ label: `plugin ${name}` }, output);
        await sleep(Math.max(retryMs, 1000), signal);
      }
    };
    await Promise.all(plugins.map(repeat));
  }
}
