/** Runs event_command for each event. Nothing waits for it. */
import { isExecutable } from "../base/programs";
import { printable, shellWord } from "../base/text";
import type { AuditEvent, EventName } from "./audit";
import { log, Throttle } from "./log";
import { describeFailure, type Program, startProgram } from "./program";

const MAX_RUNNING = 8;
const MAX_WAITING = 10_000;
const DEADLINE_MS = 30_000;
/** Starting a program holds up the server for a moment, so a crowd's events are spread out. */
const GAP_MS = 10;
/** A removal disables. The other changes are only for the log and `watch`. */
const RENAMED: Partial<Record<EventName, string>> = { removed: "disabled", added: "", changed: "" };

export class EventCommand {
  /** Empty for none. */
  command = "";
  readonly #waiting: Record<string, string>[] = [];
  readonly #running = new Set<Program>();
  readonly #complaints = new Throttle(
    (count: number): string => `event_command failed or was skipped for ${count} more events`,
  );
  #gap: Timer | undefined;
  #lastFailure = "";

  tell({ event, client, address = "", message }: AuditEvent): void {
    const name = RENAMED[event] ?? event;
    if (this.command === "" || name === "") return;
    if (this.#waiting.length >= MAX_WAITING) {
      this.#complain(`is skipped for "${message}", as ${MAX_WAITING} events wait for it already`);
      return;
    }
    this.#waiting.push({
      MANDOS_EVENT: name,
      MANDOS_CLIENT: client,
      MANDOS_ADDRESS: address,
      MANDOS_MESSAGE: printable(message),
    });
    this.#startSoon();
  }

  stop(): void {
    this.#waiting.length = 0;
    for (const program of this.#running) program.kill();
  }

  #complain(text: string): void {
    if (this.#complaints.admits()) log("WARNING", `event_command ${text}`);
  }

  #startSoon(): void {
    this.#gap ??= setTimeout((): void => {
      this.#gap = undefined;
      const env = this.#running.size < MAX_RUNNING ? this.#waiting.shift() : undefined;
      if (!env) return;
      this.#startSoon();
      void this.#run(env);
    }, GAP_MS);
  }

  async #run(env: Record<string, string>): Promise<void> {
    const { command } = this;
    // The path of a program may hold spaces. Anything else is for the shell, as a checker is.
    const script = isExecutable(command) ? shellWord(command) : command;
    const program = startProgram(["/bin/sh", "-c", script], env);
    this.#running.add(program);
    const deadline = setTimeout(program.kill, DEADLINE_MS);
    const outcome = await program.outcome;
    clearTimeout(deadline);
    this.#running.delete(program);
    const failure = outcome.status === 0 ? "" : describeFailure(outcome);
    if (failure !== "" && failure !== this.#lastFailure) this.#complain(failure);
    this.#lastFailure = failure;
    this.#startSoon();
  }
}
