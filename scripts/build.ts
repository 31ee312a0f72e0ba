/**
 * Compiles one executable.
 * Usage: bun scripts/build.ts ENTRY OUTPUT
 */
import { renameSync } from "node:fs";
import { patchLibraries } from "./patches";

/** bun:ffi hides from the compiler what is used, so we name what is not. */
const UNUSED_FEATURES: string[] = `
  archive brotli bun-info bun-jsc bundled-root-certs bundler color cookie cron crypto-hasher csrf
  dialogs diff execve fetch fs-router hash html-rewriter http2 http3 image inspector interpreter
  intl intl-segmenter ipc json5 jsonc jsonl macros markdown mmap module-graph native-addons node-vm
  open-in-editor password plugin process-report profiler redis reload s3 secrets semver serialize
  serve shadow-realm shell source-maps sql sqlite temporal terminal test toml url-pattern webassembly
  websocket webview worker xml yaml`
  .trim()
  .split(/\s+/);

const [entry, output] = process.argv.slice(2);
if (!entry || !output) throw new Error("usage: build.ts ENTRY OUTPUT");

const compile = {
  outfile: `${output}.new`,
  autoloadDotenv: false,
  autoloadBunfig: false,
  trim: { remove: UNUSED_FEATURES, locales: ["en"] },
  aot: true,
  aotHarden: ["proof-checks", "bounds-checks"],
  functionSource: false,
  disallowCodeGenerationFromStrings: "strict",
};

const { logs } = await Bun.build({
  entrypoints: [entry],
  target: "bun",
  format: "esm",
  minify: true,
  plugins: [patchLibraries],
  compile: compile as Bun.CompileBuildOptions,
});
for (const log of logs) if (log.level === "warning") console.error(log);
renameSync(`${output}.new`, output);
