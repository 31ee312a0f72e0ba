/** The commands that talk to a running server. */
import { codeOf } from "../../base/errors";
import type { Command, Invocation } from "../cli";
import { Connection } from "./connection";
import { add, remove } from "./drop-ins";
import { exportClients } from "./export";
import { list, watch } from "./list";

export async function runCommand(command: Command, invocation: Invocation): Promise<void> {
  const { names, isJson } = invocation;
  const server = await Connection.open(invocation);
  try {
    if (command === "list") await list(server, names, isJson);
    else if (command === "watch") await watch(server, isJson);
    else if (command === "add") await add(server);
    else if (command === "remove") await remove(server, names);
    else if (command === "export") await exportClients(server);
    else if (command === "reload") await server.ask({ command });
    else await server.ask({ command, names });
  } catch (error) {
    // As in `list | head`.
    if (codeOf(error) !== "EPIPE") throw error;
  }
}
