/** Picks the command. Each is loaded only when it runs, which keeps the start fast. */
import { startWorkerEarly, WORKER_COMMAND } from "./supervisor/worker-process";

interface CommandModule {
  main(args: string[]): Promise<number>;
}

const COMMANDS = new Map<string, () => Promise<CommandModule>>([
  [WORKER_COMMAND, (): Promise<CommandModule> => import("./worker/main")],
  ["--internal-image", (): Promise<CommandModule> => import("./cli/image")],
  ["--internal-rehearsal", (): Promise<CommandModule> => import("./cli/rehearsal")],
  ["check", (): Promise<CommandModule> => import("./cli/check")],
  ["discover", (): Promise<CommandModule> => import("./cli/discover")],
  ["enroll", (): Promise<CommandModule> => import("./cli/enroll")],
  ["keygen", (): Promise<CommandModule> => import("./cli/keygen")],
  ["setup", (): Promise<CommandModule> => import("./cli/setup")],
  ["status", (): Promise<CommandModule> => import("./cli/status")],
  ["unenroll", (): Promise<CommandModule> => import("./cli/unenroll")],
  ["agent", (): Promise<CommandModule> => import("./cli/agent")],
]);

async function dispatch(args: string[]): Promise<number> {
  const [first = "", ...rest] = args;
  // A keyscript's argument is crypttab's key field, whatever that spells.
  const isKeyField = process.env.CRYPTTAB_KEY === first && rest.length === 0;
  const load = isKeyField ? undefined : COMMANDS.get(first);
  // Any other caller could have capabilities, which the worker must not inherit.
  const isRoot = process.geteuid?.() === 0;
  if (!load && isRoot) startWorkerEarly();
  const { clearAmbientCapabilities, forbidDumps } = await import("./linux/privileges");
  forbidDumps();
  clearAmbientCapabilities();
  if (load) return (await load()).main(rest);
  if (!isRoot) startWorkerEarly();
  return (await import("./cli/client")).main(args);
}

dispatch(process.argv.slice(2)).then(
  (status: number): never => process.exit(status),
  async (error: unknown): Promise<never> => {
    const { Exit, explain, Fatal } = await import("./base/errors");
    const { say } = await import("./base/log");
    say(explain(error));
    process.exit(error instanceof Fatal ? error.status : Exit.failure);
  },
);
