/** Run-time expansion: `%(host)s` and its kin in a checker command. */
import { shellWord } from "../../base/text";

const NAMES = [
  "approval_delay",
  "approval_duration",
  "created",
  "dbus_object_path",
  "enabled",
  "expires",
  "fingerprint",
  "host",
  "interval",
  "key_id",
  "last_approval_request",
  "last_checked_ok",
  "last_enabled",
  "name",
  "timeout",
] as const;

export type Attributes = Record<(typeof NAMES)[number], string>;

export interface ShellCommand {
  script: string;
  /** The variables that `script` refers to. */
  env: Record<string, string>;
  /** With the values in place, for people. */
  shown: string;
}

const PLACEHOLDER = /%(?:%|\((\w+)\)s)?/g;

/** Returns the template, or throws an error that says what is wrong with it. */
export function checkTemplate(template: string): string {
  for (const [match, name] of template.matchAll(PLACEHOLDER)) {
    if (match === "%") {
      throw new Error("a % is neither part of a %(name)s nor doubled (%%%% in clients.conf)");
    }
    if (name !== undefined && !(NAMES as readonly string[]).includes(name)) {
      throw new Error(`${match} is none of the run-time values: ${NAMES.join(", ")}`);
    }
  }
  return template;
}

/** Whether the end of `script` lies between single quotes (POSIX shell §2.2 and §2.6.3). */
function isInSingleQuotes(script: string): boolean {
  const awaited: string[] = [];
  for (let index = 0; index < script.length; index++) {
    const character = script.charAt(index);
    const closer = awaited.at(-1);
    if (character === closer) awaited.pop();
    else if (closer === "'") continue;
    else if (character === "\\") index++;
    else if (character === "(" && (closer !== '"' || script[index - 1] === "$")) awaited.push(")");
    else if ('"`'.includes(character) || (character === "'" && closer !== '"'))
      awaited.push(character);
  }
  return awaited.at(-1) === "'";
}

/**
 * Quoting a value would be undone by quotes that the template has around it. So a value with any
 * special character travels in a variable, whose content the shell never parses.
 */
export function expandCommand(template: string, attributes: Attributes): ShellCommand {
  const env: Record<string, string> = {};
  const script = template.replace(
    PLACEHOLDER,
    (_: string, name: keyof Attributes | undefined, at: number): string => {
      if (name === undefined) return "%";
      const value = attributes[name];
      if (shellWord(value) === value) return value;
      const variable = `MANDOS_${name.toUpperCase()}`;
      env[variable] = value;
      // This form is one word both inside and outside double quotes.
      const word = `\${${variable}+"$${variable}"}`;
      return isInSingleQuotes(template.slice(0, at).replace(PLACEHOLDER, "x")) ? `'${word}'` : word;
    },
  );
  const shown = template.replace(PLACEHOLDER, (_: string, name?: keyof Attributes): string =>
    name === undefined ? "%" : shellWord(attributes[name]),
  );
  return { script, env, shown };
}
