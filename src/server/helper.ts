/**
 * Reading the files again on SIGHUP. Only root may read clients.conf, and the server has given
 * root up by then. So it leaves a shell behind that waits on a pipe and, for each line, has a fresh
 * process read the same directory. The shell takes no other input, and ends with the pipe.
 */
import { explain } from "../../base/errors";
import { print } from "../../base/log";
import { SELF } from "../daemon";
import { type Config, loadConfig, type Source } from "./load";

export const READER_COMMAND = "--internal-read";
const LOOP = `while read -r _; do "$@" </dev/null; echo; done`;

type Reply = Config | { error: string };

/** The fresh process. The shell ends the line, also after a crash. */
export function printConfig(source: string): void {
  let reply: Reply;
  try {
    reply = loadConfig(JSON.parse(source));
  } catch (error) {
    reply = { error: explain(error) };
  }
  print(JSON.stringify(reply));
}

/** Call it while still root. Calls of the result must not overlap. */
export function keepReader(source: Source): () => Promise<Config> {
  if (process.geteuid?.() !== 0) return async (): Promise<Config> => loadConfig(source);
  const command = [...SELF, READER_COMMAND, JSON.stringify(source)];
  const shell = Bun.spawn(["/bin/sh", "-c", LOOP, "sh", ...command], {
    stdio: ["pipe", "pipe", "ignore"],
    detached: true,
  });
  const output = shell.stdout.getReader();
  return async (): Promise<Config> => {
    const gone = "the helper that reads the files as root has ended; restart the server";
    if (shell.exitCode !== null || shell.signalCode !== null) throw new Error(gone);
    shell.stdin.write("\n");
    await shell.stdin.flush();
    const chunks: Uint8Array[] = [];
    while (chunks.at(-1)?.at(-1) !== 0x0a) {
      const { value } = await output.read();
      if (!value) throw new Error(gone);
      chunks.push(value);
    }
    let reply: Reply;
    try {
      reply = JSON.parse(Buffer.concat(chunks).toString());
    } catch {
      // The parser's own message could quote a secret.
      throw new Error("the process that reads the files as root failed");
    }
    if ("error" in reply) throw new Error(reply.error);
    return reply;
  };
}
