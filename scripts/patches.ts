/**
 * Edits made to libraries as they are bundled. Each removes code that we never reach and that
 * would force the whole runtime into the binary. A patch that no longer applies fails the build.
 */

interface Patch {
  file: RegExp;
  find: string | RegExp;
  replace: string;
}

const OPENPGP = /openpgp\/dist\/node\/openpgp\.mjs$/;
const FORGE = /node-forge\/lib\/util\.js$/;
const COMMANDER = /commander\/lib\/command\.js$/;
const MDNS = /multicast-dns\/index\.js$/;
const DBUS = /dbus-native\/index\.js$/;

const PATCHES: Patch[] = [
  { file: OPENPGP, find: /^const globalThis = .*$/m, replace: "" },
  { file: OPENPGP, find: "import { createRequire } from 'module';", replace: "" },
  {
    file: OPENPGP,
    find: "nodeRequire: createRequire(import.meta.url),",
    replace: `nodeRequire(name) {
      if (name === 'crypto') return nc;
      if (name === 'buffer') return { Buffer };
      throw new Error(name + ' is not bundled');
    },`,
  },
  {
    file: OPENPGP,
    find: "var require$1 = createRequire('/');",
    replace: "var require$1 = () => ({});",
  },
  // The one edit for speed: OCB sets up AES in JavaScript anew for each block of 16 bytes.
  {
    file: OPENPGP,
    find: /const encipher = block => cbc\(.*\n.*const decipher = block => cbc\(.*/,
    replace: `const ecb = 'aes-' + keySize * 8 + '-ecb';
    const [forward, backward] = [nc.createCipheriv(ecb, key, null), nc.createDecipheriv(ecb, key, null).setAutoPadding(false)];
    const encipher = block => new Uint8Array(forward.update(block));
    const decipher = block => backward.update(block);`,
  },
  { file: FORGE, find: /util\.globalScope = \(function\(\) \{[\s\S]*?\}\)\(\);/, replace: "" },
  { file: FORGE, find: "new Worker(blobUrl)", replace: "undefined" },
  { file: COMMANDER, find: "require('node:child_process')", replace: "undefined" },
  { file: COMMANDER, find: "const process = require('node:process');", replace: "" },
  { file: COMMANDER, find: "process.on(signal, () => {", replace: "void (() => {" },
  // It is handed our sockets, so it makes none and lists no links.
  { file: MDNS, find: "require('dgram')", replace: "undefined" },
  { file: MDNS, find: "require('os')", replace: "undefined" },
  // We use its connection alone: no proxies, server or broker, and no bus that is a program.
  { file: DBUS, find: "require('child_process')", replace: "{}" },
  {
    file: DBUS,
    find: /require\('\.\/lib\/(bus|server|server-handshake|broker|define-interface)'\)/g,
    replace: "({})",
  },
];

export const patchLibraries: Bun.BunPlugin = {
  name: "patch libraries",
  setup(build: Bun.PluginBuilder): void {
    for (const filter of [OPENPGP, FORGE, COMMANDER, MDNS, DBUS]) {
      build.onLoad({ filter }, async ({ path }: Bun.OnLoadArgs): Promise<Bun.OnLoadResult> => {
        let contents = await Bun.file(path).text();
        for (const { file, find, replace } of PATCHES) {
          if (file !== filter) continue;
          const patched = contents.replace(find, (): string => replace);
          if (patched === contents)
            throw new Error(`the patch for ${find} no longer applies to ${path}`);
          contents = patched;
        }
        return { contents, loader: "js" };
      });
    }
  },
};
