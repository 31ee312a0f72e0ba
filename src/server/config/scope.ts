/** The options that one section sees, with `%(name)s` and `%%` expanded. */
import { explain } from "../../base/errors";
import { mebibytes } from "../../base/text";
import { type Entry, type Ini, mistake, type Position } from "./ini";
import { COMMENT_HINT, hasComment } from "./slips";

/** configparser's own limit. */
const MAX_DEPTH = 10;
/** A few references that each repeat the next could otherwise take days. */
const MAX_REFERENCES = 1000;
const BASE_ALLOWANCE = 32 * 2 ** 20;
const ALLOWANCE_PER_SECTION = 4096;
/** Even a reference to nothing takes time. */
const PRICE_OF_REFERENCE = 16;

/** Bounds the text that references and defaults add to what the files hold, over all sections. */
export class Allowance {
  readonly #total: number;
  #spent = 0;

  constructor(files: Ini[]) {
    this.#total = files.reduce(
      (sum: number, { length, sections }: Ini): number =>
        sum + length + sections.length * ALLOWANCE_PER_SECTION,
      BASE_ALLOWANCE,
    );
  }

  spend(length: number): void {
    this.#spent += length;
    if (this.#spent <= this.#total) return;
    throw new Error(`with it, the values expand to more than ${mebibytes(this.#total)} in all`);
  }
}

export class Scope {
  #references = 0;

  constructor(
    /** Where to blame a value that has no line. */
    readonly position: Position,
    /** The section, then what it falls back on. */
    readonly layers: Map<string, Entry>[],
    readonly allowance: Allowance,
    /** Lets a lone % stand, as in a GnuTLS priority string. */
    readonly keepsPercent: boolean = false,
  ) {}

  find(key: string): Entry | undefined {
    for (const layer of this.layers) if (layer.has(key)) return layer.get(key);
    return undefined;
  }

  /** An error of `parse` gets the file, line and option put before it. */
  read<T>(key: string, parse: (text: string) => T): T {
    const entry = this.find(key);
    const value = entry?.value ?? "";
    this.#references = 0;
    try {
      if (!this.layers[0]?.has(key)) this.allowance.spend(value.length);
      return parse(this.#expand(value, 1));
    } catch (error) {
      const { path, line } = entry?.line ? entry : this.position;
      const hint = hasComment(key, value) ? `; ${COMMENT_HINT}` : "";
      throw mistake(path, line, `${key}: ${explain(error)}${hint}`);
    }
  }

  #expand(value: string, depth: number): string {
    if (!value.includes("%")) return value;
    if (depth > MAX_DEPTH) throw new Error(`references loop, or nest deeper than ${MAX_DEPTH}`);
    return value.replace(/%(?:%|\(([^)]{1,256})\)s)?/g, (match: string, name?: string): string => {
      if (match === "%%" || (match === "%" && this.keepsPercent)) return "%";
      if (name === undefined) throw new Error("a % must be doubled, or start a %(name)s");
      const entry = this.find(name.toLowerCase());
      if (!entry) throw new Error(`%(${name})s names no option of this section or of [DEFAULT]`);
      if (++this.#references > MAX_REFERENCES) {
        throw new Error(`it takes more than ${MAX_REFERENCES} references`);
      }
      this.allowance.spend(entry.value.length + PRICE_OF_REFERENCE);
      return this.#expand(entry.value, depth + 1);
    });
  }
}
