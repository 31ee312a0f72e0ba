/** Why a section that is valid will not do what its author meant. */
import { findProgram } from "../../base/programs";

const LOCKED_OUT = "and will be disabled";

interface Doubted {
  name: string;
  file: string;
  keyId: string;
  secret: string;
  host: string;
  checker: string;
  interval: number;
  timeout: number;
  approvalDelay: number;
  approvedByDefault: boolean;
}

export class Doubts {
  readonly #owners = new Map<string, string>();
  readonly #isInstalled = new Map<string, boolean>();
  /** The first client with each doubt, and how many share it. */
  readonly #found = new Map<string, { who: string; count: number }>();

  add(client: Doubted, line: number): void {
    for (const doubt of this.#about(client)) {
      const found = this.#found.get(doubt);
      if (found) found.count++;
      else this.#found.set(doubt, { who: `${client.file}:${line}: [${client.name}]`, count: 1 });
    }
    if (!this.#owners.has(client.keyId)) this.#owners.set(client.keyId, client.name);
  }

  get warnings(): string[] {
    return [...this.#found].map(
      ([doubt, { who, count }]: [string, { who: string; count: number }]): string =>
        `${who} ${doubt}${count > 1 ? ` (the same goes for ${count - 1} more)` : ""}`,
    );
  }

  /** Only the usual checkers and paths are looked for, as any other word may be the shell's own. */
  #missingProgram(checker: string): string | undefined {
    const name = /^(fping6?|ping6?|arping|ssh-keyscan|\/[\w./+-]+)(?=\s|$)/.exec(checker)?.[0];
    if (name && !this.#isInstalled.has(name)) this.#isInstalled.set(name, !!findProgram(name));
    return name && !this.#isInstalled.get(name) ? name : undefined;
  }

  *#about(client: Doubted): Generator<string> {
    const { keyId, checker, timeout, approvalDelay } = client;
    const owner = this.#owners.get(keyId);
    if (keyId === "") yield "has no key_id, so it cannot be served";
    else if (owner !== undefined)
      yield `has the key_id of [${owner}], which is served instead, whether this one is enabled or not`;
    if (client.secret === "") yield "has an empty secret";
    if (checker === "") yield "has an empty checker, which always succeeds";
    if (client.interval >= timeout)
      yield `has an interval that is not shorter than its timeout, ${LOCKED_OUT} between two checks`;
    if (client.host === "" && checker.includes("%(host)s"))
      yield `has no host for its checker, ${LOCKED_OUT}; set host, or another checker`;
    const missing = this.#missingProgram(checker);
    if (missing) yield `has a checker that needs ${missing}, which is not installed, ${LOCKED_OUT}`;
    if (!client.approvedByDefault && approvalDelay === 0)
      yield "is denied by default and has no approval_delay, so it must be approved before it asks";
    if (approvalDelay >= timeout)
      yield "has an approval_delay that is not shorter than its timeout, so it may be disabled while it waits";
  }
}
