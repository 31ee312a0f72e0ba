/**
 * Edits made to libraries as they are bundled. Most remove code that we never reach, and which
 * would make the binary larger. A patch that no longer applies fails the build.
 */

interface Patch {
  file: RegExp;
  find: string | RegExp;
  replace: string;
}

const OPENPGP = /openpgp\/dist\/node\/openpgp\.mjs$/;
const FORGE = /node-forge\/lib\/util\.js$/;
const ASN1 = /node-forge\/lib\/asn1\.js$/;
const PEM = /node-forge\/lib\/pem\.js$/;
const COMMANDER = /commander\/lib\/command\.js$/;
const MDNS = /multicast-dns\/index\.js$/;
const DNS = /dns-packet\/index\.js$/;
const DBUS = /dbus-native\/index\.js$/;

/** Cuts from `start` up to `end`, or to the end of the file. */
function cut(file: RegExp, start: string, end?: string, replace: string = ""): Patch {
  const until = end === undefined ? "$" : `(?=${RegExp.escape(end)})`;
  return { file, find: new RegExp(`${RegExp.escape(start)}[^]*?${until}`), replace };
}

/** Cuts methods out of a class. A call of one would then throw. */
function cutMethods(file: RegExp, owner: string, names: string): Patch[] {
  return names.split(" ").map((name: string): Patch => {
    const before = `^class ${owner}\\b.*\\n(?:(?!}).*\\n)*?`;
    const method = `( +)(?:static |async )*${name}\\(.*\\{\\n[^]*?^\\2}\\n`;
    return { file, find: new RegExp(`(${before})${method}`, "m"), replace: "$1" };
  });
}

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
  { file: OPENPGP, find: "var require$1 = createRequire('/');", replace: "" },
  // OCB sets up AES in JavaScript anew for each block of 16 bytes.
  {
    file: OPENPGP,
    find: /const encipher = block => cbc\(.*\n.*const decipher = block => cbc\(.*/,
    replace: `const ecb = 'aes-' + keySize * 8 + '-ecb';
    const [forward, backward] = [nc.createCipheriv(ecb, key, null), nc.createDecipheriv(ecb, key, null).setAutoPadding(false)];
    const encipher = block => new Uint8Array(forward.update(block));
    const decipher = block => backward.update(block);`,
  },
  // Tables and curves that few keys need took a third of the time to load the library.
  {
    file: OPENPGP,
    find: /^const (table..coding|p\d{3}\$1|ed448|secp256k1|brainpool\w+) = (?:\/\*.*?\*\/ )?(?=genTtable|createCurve|twistedEdwards)/gm,
    replace: "let $1$$made; const $1 = () => $1$$made ??= ",
  },
  { file: OPENPGP, find: /= (table..coding);/g, replace: "= $1();" },
  { file: OPENPGP, find: /nobleCurves\.get\((curveName|'ed448')\)/g, replace: "$&?.()" },
  cut(OPENPGP, "// DEFLATE is a complex format", "/** @access public */"),
  // We unpack and verify messages ourselves, and take no key that has a passphrase.
  cut(
    OPENPGP,
    "const compress_fns = {",
    "/** @access public */",
    "const compress_fns = {}, decompress_fns = {};",
  ),
  ...cutMethods(OPENPGP, "Argon2S2K", "produceKey"),
  ...cutMethods(OPENPGP, "SymEncryptedSessionKeyPacket", "decrypt encrypt"),
  ...cutMethods(OPENPGP, "SecretKeyPacket", "makeDummy encrypt decrypt validate"),
  ...cutMethods(
    OPENPGP,
    "Message",
    "decrypt decryptSessionKeys signDetached verify verifyDetached appendSignature",
  ),
  // Nor do we change or certify keys.
  ...cutMethods(OPENPGP, "User", "certify verifyCertificate verifyAllCertifications update revoke"),
  ...cutMethods(OPENPGP, "Subkey", "update revoke"),
  ...cutMethods(
    OPENPGP,
    "Key",
    "update applyRevocationCertificate signPrimaryUser signAllUsers verifyPrimaryUser verifyAllUsers",
  ),
  ...cutMethods(OPENPGP, "PrivateKey", "getDecryptionKeys validate revoke addSubkey"),
  // Otherwise `this` could be the global object, and the compiler would keep all that is in it.
  ...[FORGE, ASN1, PEM, MDNS, COMMANDER].map(
    (file: RegExp): Patch => ({ file, find: /^/, replace: '"use strict";' }),
  ),
  // DER and PEM need its byte strings and base64, and nothing else.
  { file: FORGE, find: "require('./baseN')", replace: "undefined" },
  cut(FORGE, "(function() {", "util.isArray ="),
  cut(FORGE, "function DataBuffer(", "util.createBuffer ="),
  cut(FORGE, "util.binary = {"),
  { file: ASN1, find: "require('./oids');", replace: "" },
  cut(ASN1, "asn1.validate = "),
  // We give it the arguments and take its output, and no command is a program of its own.
  cut(COMMANDER, "writeOut: (str) =>", "outputError:"),
  cut(COMMANDER, "getOutHelpWidth: () =>", "stripColor:"),
  cut(COMMANDER, "if (argv === undefined && parseOptions.from === undefined) {", "this.rawArgs ="),
  { file: COMMANDER, find: "process.defaultApp", replace: "false" },
  ...cutMethods(
    COMMANDER,
    "Command",
    "_executeSubCommand _checkForMissingExecutable nameFromFilename",
  ),
  { file: COMMANDER, find: /require\('node:(child_process|fs|path)'\)/g, replace: "undefined" },
  { file: COMMANDER, find: "const process = require('node:process');", replace: "" },
  // It is handed our sockets, so it makes none and lists no links.
  { file: MDNS, find: "require('dgram')", replace: "undefined" },
  { file: MDNS, find: "require('os')", replace: "undefined" },
  // worker/dns-sieve.ts lets only A, AAAA, PTR and SRV records through. We also write OPT.
  cut(DNS, "const rns =", "const rptr ="),
  cut(DNS, "const rcaa =", "const ra ="),
  cut(DNS, "const rdnskey =", "const renc ="),
  { file: DNS, find: /^ +case '(?!OPT'|A'|AAAA'|PTR'|SRV')\w+': return r\w+\n/gm, replace: "" },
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
    for (const filter of [OPENPGP, FORGE, ASN1, PEM, COMMANDER, MDNS, DNS, DBUS]) {
      build.onLoad({ filter }, async ({ path }: Bun.OnLoadArgs): Promise<Bun.OnLoadResult> => {
        let contents = await Bun.file(path).text();
        for (const { file, find, replace } of PATCHES) {
          if (file !== filter) continue;
          const patched = contents.replace(find, replace);
          if (patched === contents)
            throw new Error(`the patch for ${find} no longer applies to ${path}`);
          contents = patched;
        }
        return { contents, loader: "js" };
      });
    }
  },
};
