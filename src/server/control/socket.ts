/** The control socket in the state directory, and who may use it. */
import { rmSync } from "node:fs";
import { join } from "node:path";
import { causeOf, Exit, explain, Fatal } from "../../base/errors";
import { markDescendants } from "../../linux/lineage";
import { descriptorOf, peerOf } from "../../linux/service";
import { log, warnOfStranger } from "../log";
import type { Store } from "../state/store";
import { describeCaller } from "./caller";
import { type Reply, type Request, SOCKET_NAME, VERSION } from "./protocol";
import { type Controlled, perform } from "./requests";
import { Wire } from "./wire";

async function converse(wire: Wire<Request, Reply>, server: Controlled, by: string): Promise<void> {
  wire.send({ hello: { version: VERSION, directory: server.directory } });
  while (!wire.ended.aborted) {
    try {
      const request = await wire.receive();
      if (request) await perform(request, { server, wire, by });
      wire.send({ done: true });
    } catch (error) {
      wire.send({
        error: explain(error),
        status: error instanceof Fatal ? error.status : Exit.failure,
      });
    }
  }
}

/** Call it before giving up root. A failure is logged, as secrets must be served all the same. */
export function listenForCommands(store: Store, server: Controlled): void {
  const starter = process.geteuid?.();
  const isDescendant = markDescendants();
  const socket = Wire.handlers((one: Bun.Socket<Wire<unknown, unknown>>): void => {
    const wire = new Wire<Request, Reply>(one);
    const { uid, pid } = peerOf(descriptorOf(one));
    const by = describeCaller(uid, pid);
    // Unless we gave up root, checkers run as the very user who may give commands.
    const isChecker = uid === process.geteuid?.() && isDescendant(pid);
    if ((uid === 0 || uid === starter) && !isChecker) {
      void converse(wire, server, by);
      return;
    }
    warnOfStranger(`${by} may not give commands`);
    const error = "only root and the user who started the server may do that, and no checker";
    wire.send({ error, status: Exit.failure });
    wire.close();
  });
  const path = join(store.heldPath, SOCKET_NAME);
  const umask = process.umask(0o177);
  try {
    // We hold the directory's lock, so one that is there is left from an earlier server.
    rmSync(path, { force: true });
    Bun.listen({ unix: path, socket });
  } catch (error) {
    const place = join(store.path, SOCKET_NAME);
    log("ERROR", `cannot listen on ${place}, so our commands will not work: ${causeOf(error)}`);
  } finally {
    process.umask(umask);
  }
}
