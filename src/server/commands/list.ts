/** `list` and `watch`. */
import { print, printJson } from "../../base/log";
import { printable } from "../../base/text";
import type { Listed, Reply } from "../control/protocol";
import { type Connection, showNote } from "./connection";

const HEAD: string[] = ["NAME", "STATE", "DEADLINE", "LAST CHECK", "WAITING FROM"];
/** One long name must not push all other rows apart. */
const MAX_PADDING = 40;

const toSeconds = (time: string): string => time.replace(/\.\d+Z$/, "Z");

function rowOf(client: Listed): string[] {
  const { name, state, deadline, lastCheck, lastCheckStatus, lastCheckPassed, waiting } = client;
  const passed = lastCheckPassed && `passed ${toSeconds(lastCheckPassed)}`;
  const check = lastCheck === "failed" ? `failed (status ${lastCheckStatus})` : passed;
  return [
    printable(name),
    state,
    toSeconds(deadline ?? "-"),
    check ?? "-",
    waiting.join(" ") || "-",
  ];
}

export async function fetchList(server: Connection, names: string[]): Promise<Listed[]> {
  const clients: Listed[] = [];
  await server.ask({ command: "list", names }, (reply: Reply): void => {
    if ("clients" in reply) clients.push(...reply.clients);
  });
  return clients;
}

export async function list(server: Connection, names: string[], isJson: boolean): Promise<void> {
  const clients = await fetchList(server, names);
  if (isJson) return printJson(clients);
  const rows = [HEAD, ...clients.map(rowOf)];
  const widths = HEAD.map((_: string, column: number): number =>
    rows.reduce(
      (most: number, row: string[]): number => Math.max(most, row[column]?.length ?? 0),
      0,
    ),
  );
  const pad = (cell: string, column: number): string =>
    cell.padEnd(Math.min(widths[column] ?? 0, MAX_PADDING));
  print(rows.map((row: string[]): string => `${row.map(pad).join("  ").trimEnd()}\n`).join(""));
}

export function watch(server: Connection, isJson: boolean): Promise<void> {
  return server.ask({ command: "watch" }, (reply: Reply): void => {
    showNote(reply);
    if (!("event" in reply)) return;
    const { time, event, message } = reply.event;
    if (isJson) printJson(reply.event, 0);
    else print(`${toSeconds(time)} ${event}: ${printable(message)}\n`);
  });
}
