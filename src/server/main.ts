/** mandos-unlock-server: picks what to do. */
import { Exit, explain, Fatal } from "../base/errors";
import { print, setProgramName } from "../base/log";
import { forbidDumps } from "../linux/privileges";
import { check } from "./check";
import { parseCommandLine } from "./cli";
import { runCommand } from "./commands/run";
import { loadConfig, type Source } from "./config/load";
import { serviceUser, startInBackground, takeActivatedSockets } from "./daemon";
import { exit } from "./guard";
import { HELPER_COMMAND, helperMain } from "./helper";
import { log, openSystemLog, PROGRAM } from "./log";
import { serve } from "./serve";
import type { ClientRecord } from "./state/record";
import { importFile } from "./state/restore";
import { Store } from "./state/store";

function importJson(source: Source, path: string): void {
  const { settings, clients } = loadConfig(source);
  const records = importFile(new Store(settings.statedir, serviceUser()), clients, path);
  const off = records.filter(({ enabled }: ClientRecord): boolean => !enabled).length;
  print(`imported; clients: ${records.length}, of which disabled: ${off}\n`);
}

async function dispatch(args: string[]): Promise<number> {
  setProgramName(PROGRAM);
  forbidDumps();
  if (args[0] === HELPER_COMMAND) {
    helperMain(args.slice(1));
    return Exit.ok;
  }
  const invocation = parseCommandLine(args);
  const { command, source } = invocation;
  if (command) await runCommand(command, invocation);
  else if (invocation.check) check(source);
  else if (invocation.importJson !== undefined) importJson(source, invocation.importJson);
  else {
    openSystemLog();
    const activated = takeActivatedSockets();
    const loaded = loadConfig(source);
    const { foreground, socket } = loaded.settings;
    const staysHere = foreground || invocation.isInBackground || activated.length > 0;
    if (!staysHere) return startInBackground(args, socket);
    return serve(invocation, loaded, activated).then((): number => Exit.ok);
  }
  return Exit.ok;
}

dispatch(process.argv.slice(2)).then(
  (status: number): never => exit(status),
  (error: unknown): never => {
    log("CRITICAL", explain(error));
    return exit(error instanceof Fatal ? error.status : Exit.failure);
  },
);
