/**
 * Holds the imports of src/ to the layout in docs/architecture.md, and forbids cycles.
 * Usage: bun scripts/layers.ts [DIRECTORY]
 */
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, resolve } from "node:path";

/** A folder imports only from later rows, and from the neighbours that SIDEWAYS names. */
const ROWS: string[][] = [
  ["main.ts", "server"],
  ["cli"],
  ["admin"],
  ["agent"],
  ["supervisor"],
  ["worker"],
  ["channel"],
  ["settings", "volumes", "keys", "openpgp"],
  ["tls", "linux"],
  ["base"],
];
const SIDEWAYS: string[] = ["settings keys", "openpgp keys"];
const CLIENT_ONLY: string[] = ["cli", "admin", "agent", "supervisor", "channel"];
const WITHOUT_IO = /^(node:crypto|(@noble|node-forge)\/.*|(tls\/.*|base\/(errors|text))\.ts)$/;
/** What parses bytes from the network. Enrolment opens only blobs that it has made itself. */
const PARSER =
  /^(dns-packet|multicast-dns|node:(net|dgram|tls|dns|https?)|tls\/(server|client|client-role|psk-client|connection)\.ts|openpgp\/decrypt\.ts)$/;
const MAY_PARSE: string[] = ["worker", "server", "tls", "openpgp", "admin/enroll/secret.ts"];
/** The transpiler does not list what is imported for its types alone. */
const TYPE_IMPORT = /^(?:import|export)\b[^;"'=()]*\bfrom\s*["']([^"'\n]+)["']/gm;

type Graph = Map<string, string[]>;

const folderOf = (file: string): string => file.split("/")[0] ?? "";
const rowOf = (folder: string): number =>
  ROWS.findIndex((row: string[]): boolean => row.includes(folder));

/** Types count too. A file's imports are paths below `root`, or the names of packages. */
function readGraph(root: string): Graph {
  const graph: Graph = new Map();
  for (const file of readdirSync(root, { recursive: true, encoding: "utf8" }).sort()) {
    if (!/(?<!\.d)\.[cm]?[jt]sx?$/.test(file)) continue;
    const text = readFileSync(join(root, file), "utf8").replace(/^#!.*/, "");
    const names = new Set([
      ...new Bun.Transpiler({ loader: "ts" })
        .scanImports(text)
        .map(({ path }: Bun.Import): string => path),
      ...[...text.matchAll(TYPE_IMPORT)].map(([, name = ""]: RegExpExecArray): string => name),
    ]);
    const resolved = (name: string): string => {
      const path = relative(root, resolve(root, dirname(file), name));
      return path.endsWith(".json") ? "package.json" : `${path.replace(/\.[jt]s$/, "")}.ts`;
    };
    graph.set(
      file,
      [...names].map((name: string): string => (name.startsWith(".") ? resolved(name) : name)),
    );
  }
  return graph;
}

function objection(file: string, target: string, isOurs: boolean): string | undefined {
  const [from, to] = [folderOf(file), folderOf(target)];
  if (from !== "linux" && (target === "bun:ffi" || target === "linux/libc.ts"))
    return "only linux/ calls libc";
  if (from === "tls" && !WITHOUT_IO.test(target)) return "tls/ does no I/O";
  if (!isOurs && target.endsWith(".ts")) return "that is no file of the layout";
  if (PARSER.test(target) && !MAY_PARSE.includes(from) && !MAY_PARSE.includes(file))
    return "root parses nothing from the network";
  if (!isOurs || from === to || SIDEWAYS.includes(`${from} ${to}`)) return undefined;
  if (rowOf(to) <= rowOf(from)) return `${to} is not below ${from}`;
  if (to === "worker" && from !== "main.ts") return "only main.ts starts the worker's code";
  if (from === "server" && CLIENT_ONLY.includes(to)) return `${to}/ belongs to the client`;
  return undefined;
}

function cycles(graph: Graph): string[] {
  const found: string[] = [];
  const done = new Set<string>();
  const visit = (file: string, trail: string[]): void => {
    if (trail.includes(file)) {
      found.push(`a cycle: ${[...trail.slice(trail.indexOf(file)), file].join(" -> ")}`);
    } else if (!done.has(file)) {
      for (const target of graph.get(file) ?? []) visit(target, [...trail, file]);
      done.add(file);
    }
  };
  for (const file of graph.keys()) visit(file, []);
  return found;
}

const graph = readGraph(process.argv[2] ?? "src");
const faults = cycles(graph);
for (const [file, imports] of graph) {
  if (rowOf(folderOf(file)) < 0 || !file.endsWith(".ts"))
    faults.push(`${file} has no place in the layout`);
  for (const target of imports) {
    const reason = objection(file, target, graph.has(target));
    if (reason) faults.push(`${file} imports ${target}: ${reason}`);
  }
}
for (const fault of faults) console.error(fault);
process.exit(faults.length > 0 ? 1 : 0);
