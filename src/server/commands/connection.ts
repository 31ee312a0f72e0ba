/** Finds the running server, and talks to it. */
import { accessSync, constants, openSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { listIfPresent } from "../../base/files";
import { say } from "../../base/log";
import { descriptorOf, peerOf } from "../../linux/service";
import type { Invocation } from "../cli";
import { CLIENTS_FILE, DROP_INS } from "../config/files";
import { stateDirectoryOf } from "../config/load";
import { type Reply, type Request, SOCKET_NAME, VERSION } from "../control/protocol";
import { Wire } from "../control/wire";
import { serviceAccount } from "../daemon";

/**
 * A checker that can write to the state directory could put its own socket there. The true server
 * opens that before it becomes the checkers' user, if it could read a file that is root's alone.
 */
function isImpostor(
  uid: number,
  { source: { directory, flags }, hasConfigdir }: Invocation,
): boolean {
  if (uid === process.geteuid?.() || uid !== serviceAccount().uid) return false;
  if (flags.statedir && !hasConfigdir) return false;
  const folder = join(directory, DROP_INS);
  const dropIn = listIfPresent(folder).find((name: string): boolean => name.endsWith(".conf"));
  return [join(directory, CLIENTS_FILE), join(folder, dropIn ?? "")].some(
    (path: string): boolean => {
      const file = statSync(path, { throwIfNoEntry: false });
      return file?.uid === 0 && !(file.mode & 0o044);
    },
  );
}

function isSameDirectory(one: string, other: string): boolean {
  try {
    return realpathSync(one) === realpathSync(other);
  } catch {
    return one === other;
  }
}

async function dial(statedir: string): Promise<[Wire<Reply, Request>, uid: number]> {
  try {
    // A socket's path may have only 107 bytes.
    const fd = openSync(statedir, constants.O_RDONLY | constants.O_DIRECTORY);
    const unix = `/proc/self/fd/${fd}/${SOCKET_NAME}`;
    accessSync(unix, constants.W_OK);
    const socket = await Bun.connect({
      unix,
      socket: Wire.handlers((one: Bun.Socket<Wire<unknown, unknown>>): void => void new Wire(one)),
    });
    return [socket.data as Wire<Reply, Request>, peerOf(descriptorOf(socket)).uid];
  } catch (error) {
    if (codeOf(error) === "EACCES") {
      const remedy = "only root and the user who started it may do that";
      throw new Fatal(
        `cannot reach the server in ${statedir}: ${causeOf(error)}`,
        Exit.failure,
        remedy,
      );
    }
    const remedy = "start it, or give the --configdir and --statedir that it has";
    throw new Fatal(`no server is running with its state in ${statedir}`, Exit.failure, remedy);
  }
}

export class Connection {
  readonly #wire: Wire<Reply, Request>;
  /** Where the configuration is. */
  directory = "";

  private constructor(wire: Wire<Reply, Request>) {
    this.#wire = wire;
  }

  static async open(invocation: Invocation): Promise<Connection> {
    const { source, hasConfigdir } = invocation;
    const statedir = stateDirectoryOf(source);
    const [wire, uid] = await dial(statedir);
    if (isImpostor(uid, invocation))
      throw new Fatal(
        `the socket in ${statedir} is not the server's`,
        Exit.failure,
        "restart the server",
      );
    const connection = new Connection(wire);
    const first = await connection.#next();
    if (!("hello" in first) || first.hello.version !== VERSION)
      throw new Fatal("the running server is of another version", Exit.failure, "restart it");
    const { directory } = first.hello;
    if (hasConfigdir && !source.flags.statedir && !isSameDirectory(directory, source.directory)) {
      const cause = `the server with its state in ${statedir} reads ${directory}, not ${source.directory}`;
      throw new Fatal(cause, Exit.failure, "give --statedir too");
    }
    connection.directory = hasConfigdir ? source.directory : directory;
    return connection;
  }

  /** Resolves once the server has done it. Notes go to stderr, unless `take` is given. */
  async ask(request: Request, take: (reply: Reply) => void = showNote): Promise<void> {
    this.#wire.send(request);
    for (let reply = await this.#next(); !("done" in reply); reply = await this.#next())
      take(reply);
  }

  async #next(): Promise<Reply> {
    const reply = await this.#wire.receive();
    if (!reply) throw new Fatal("the server has closed the connection");
    if ("error" in reply) throw new Fatal(reply.error, reply.status);
    return reply;
  }
}

export function showNote(reply: Reply): void {
  if ("note" in reply) say(reply.note);
}
