/**
 * What still needs root once the server has given that up: reading clients.conf again, and tying
 * its sockets to a link that was made anew. It leaves a shell behind that waits on a pipe and, for
 * each line, has a fresh process do one of the two. The shell ends with the pipe.
 */
import { explain } from "../base/errors";
import { print } from "../base/log";
import { bindToLink } from "../linux/service";
import { type Config, loadConfig, type Source } from "./config/load";
import { FIRST_PASSED_FD, SELF } from "./daemon";

export const HELPER_COMMAND = "--internal-helper";
/** The line only picks the job. All that the job works on was fixed while we were root. */
const LOOP = `while read -r job; do "$@" "$job" </dev/null; echo; done`;

export interface Brief {
  source: Source;
  link: string;
  /** Those that are tied to `link`. */
  sockets: number[];
}

type Job = "read" | "tie";
type Reply = { config?: Config } | { error: string };

function perform({ source, link, sockets }: Brief, job: string): Reply {
  try {
    if (job === "tie") {
      for (const fd of sockets) bindToLink(fd, link);
      return {};
    }
    const { keep, ...config } = loadConfig(source);
    keep();
    return { config };
  } catch (error) {
    return { error: explain(error) };
  }
}

/** The fresh process. The shell ends the line, also after a crash. */
export function helperMain([brief = "", job = ""]: string[]): void {
  print(JSON.stringify(perform(JSON.parse(brief), job)));
}

function startShell(brief: Brief): (job: Job) => Promise<Reply> {
  const sockets = brief.sockets.map((_: number, index: number): number => FIRST_PASSED_FD + index);
  const command = [...SELF, HELPER_COMMAND, JSON.stringify({ ...brief, sockets })];
  const shell = Bun.spawn(["/bin/sh", "-c", LOOP, "sh", ...command], {
    stdio: ["pipe", "pipe", "ignore", ...brief.sockets],
    detached: true,
  });
  const output = shell.stdout.getReader();
  return async (job: Job): Promise<Reply> => {
    const gone = "the helper that works as root has ended; restart the server";
    if (shell.exitCode !== null || shell.signalCode !== null) throw new Error(gone);
    shell.stdin.write(`${job}\n`);
    await shell.stdin.flush();
    const chunks: Uint8Array[] = [];
    while (chunks.at(-1)?.at(-1) !== 0x0a) {
      const { value } = await output.read();
      if (!value) throw new Error(gone);
      chunks.push(value);
    }
    try {
      return JSON.parse(Buffer.concat(chunks).toString());
    } catch {
      // The parser's own message could quote a secret.
      throw new Error("the process that works as root failed");
    }
  };
}

export class Helper {
  readonly #ask: (job: Job) => Promise<Reply>;
  #last: Promise<unknown> = Promise.resolve();

  /** `isNeeded` if we are about to give up root. Otherwise this process does the jobs itself. */
  constructor(brief: Brief, isNeeded: boolean) {
    this.#ask = isNeeded
      ? startShell(brief)
      : async (job: Job): Promise<Reply> => perform(brief, job);
  }

  async readConfig(): Promise<Config> {
    return (await this.#inTurn("read")) as Config;
  }

  async tieSockets(): Promise<void> {
    await this.#inTurn("tie");
  }

  async #inTurn(job: Job): Promise<Config | undefined> {
    const asked = this.#last.then((): Promise<Reply> => this.#ask(job));
    this.#last = Promise.allSettled([asked]).then((): void => {});
    const reply = await asked;
    if ("error" in reply) throw new Error(reply.error);
    return reply.config;
  }
}
