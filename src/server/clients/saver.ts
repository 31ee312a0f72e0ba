/** Writes the state, keeps trying when that fails, and says so once. */
import { causeOf } from "../../base/errors";
import { log } from "../log";
import type { ClientRecord } from "../state/record";
import type { Roster } from "../state/roster";
import type { Store } from "../state/store";
import { Alarm } from "./alarm";

const RETRY_MS = 5000;

export class Saver {
  /** Why the last write failed. */
  problem: string | undefined;
  readonly #store: Store;
  readonly #current: () => Roster;
  readonly #retry = new Alarm();

  constructor(store: Store, current: () => Roster) {
    this.#store = store;
    this.#current = current;
  }

  /** Returns the reason if it fails. `all` is needed only if `changed` cannot be appended. */
  write(all: () => Roster = this.#current, changed?: ClientRecord[]): string | undefined {
    let problem: string | undefined;
    try {
      this.#store.write(all, changed);
    } catch (error) {
      problem = causeOf(error);
    }
    if (problem !== this.problem) {
      if (problem) log("ERROR", `${problem}; trying again every ${RETRY_MS / 1000} seconds`);
      else log("NOTICE", "the state is saved again");
    }
    this.problem = problem;
    if (this.#store.isCurrent) this.#retry.clear();
    else this.#retry.set(RETRY_MS, (): void => void this.write());
    return problem;
  }

  /** For a disable that could not be written. */
  markDisabled(record: ClientRecord): void {
    try {
      this.#store.markDisabled(record);
    } catch (error) {
      log(
        "CRITICAL",
        `cannot record that ${record.name} is disabled: ${causeOf(error)}; set "enabled = no" for it in clients.conf`,
      );
    }
  }
}
