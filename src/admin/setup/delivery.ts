/** Sends the section through ssh to `mandos-unlock-server add`. */
import { Exit, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { type Finished, findProgram, run } from "../../base/programs";
import { shellWord } from "../../base/text";

export interface SshSettings {
  options: string[];
  mayAsk: boolean;
}

export interface Receipt {
  /** "foreign": we got in, and our server is not installed there. */
  outcome: "taken" | "foreign" | "failed";
  /** The server has warned that its checker does not reach us. */
  isUnchecked: boolean;
}

const ADD = "mandos-unlock-server add";
/** Another user's PATH lacks sbin, and that user either has started the server or may use sudo. */
const ADD_AS_USER = `sh -c 'PATH=$PATH:/usr/local/sbin:/usr/sbin; p=$(command -v mandos-unlock-server) || exit 127; if sudo -n -l "$p" add >/dev/null 2>&1; then exec sudo -n "$p" add; fi; exec "$p" add'`;
const NOT_FOUND = 127;
const SSH_FAILED = 255;
const PATIENCE: string[] = ["ConnectTimeout=20", "ServerAliveInterval=15"];

/** Two names with the same host part are one server. */
export const hostOf = (to: string): string =>
  to
    .replace(/^ssh:\/\//, "")
    .replace(/^.*@/, "")
    .toLowerCase();

export function checkTarget(to: string): string {
  const isPlain = /^(ssh:\/\/)?([\w.+@$][\w.+@$-]*@)?[\w[:][\w.:%[\]-]*$/.test(to);
  const refusal = (remedy: string): Fatal =>
    new Fatal(`--to "${to}": it must be [USER@]HOST`, Exit.usage, remedy);
  if (!isPlain) throw refusal("name each server with a --to of its own");
  if (!to.startsWith("ssh://") && /^[^:]*:\d+$/.test(to))
    throw refusal(`for another ssh port, write ssh://${to}`);
  return to;
}

export function requireSsh(): void {
  if (!findProgram("ssh"))
    throw new Fatal("--to needs ssh", Exit.failure, "install openssh-client, or leave --to out");
}

export async function deliver(
  to: string,
  section: string,
  { options, mayAsk }: SshSettings,
  signal: AbortSignal,
): Promise<Receipt> {
  // ssh takes the first value of each option.
  const flags = [...options, ...PATIENCE, ...(mayAsk ? [] : ["BatchMode=yes"])].flatMap(
    (option: string): string[] => ["-o", option],
  );
  const send = (command: string): Promise<Finished> =>
    run(["ssh", "-T", ...flags, to, command], {
      input: Buffer.from(section),
      keepsTerminal: mayAsk,
      signal,
    });
  say(`sending the section to ${to}`);
  const isUser = to.includes("@") && !/^(ssh:\/\/)?root@/.test(to);
  let result = isUser ? undefined : await send(ADD);
  // ssh's own settings may name a user.
  if (!result || (result.status === NOT_FOUND && !to.includes("@")))
    result = await send(ADD_AS_USER);
  signal.throwIfAborted();
  const { status, output, errors } = result;
  if (status === NOT_FOUND) {
    say(`${to} has no mandos-unlock-server, so the section must go there by hand`);
    return { outcome: "foreign", isUnchecked: false };
  }
  const lines = `${errors}\n${output}`.match(/[^\r\n]+/g) ?? [];
  for (const line of lines.slice(-20))
    say(`${to}: ${line.replace(/^mandos-unlock-server: /, "").slice(0, 500)}`);
  if (status === SSH_FAILED) {
    const why = mayAsk ? "" : ", with no question about a password or a host key";
    say(`ssh could not log in to ${to}; \`ssh ${to} true\` must work for root here${why}`);
  } else if (status !== 0) say(`${to} did not take the section`);
  const [, twin] = /has the key of (.*), which is served instead/.exec(errors) ?? [];
  if (twin !== undefined)
    say(
      `${to} goes by its older section; there, run: mandos-unlock-server remove ${shellWord(twin)}`,
    );
  return {
    outcome: status === 0 && twin === undefined ? "taken" : "failed",
    isUnchecked: errors.includes("warning: the checker"),
  };
}
