/** GnuTLS priority strings, as far as they bear on TLS 1.3 with raw public keys. */
import { Fault } from "../base/errors";
import { CIPHER_NAMES, GROUP_NAMES } from "./names";
import { SCHEMES, type Scheme } from "./schemes";

export const DEFAULT_PRIORITY =
  "SECURE128:!CTYPE-X.509:+CTYPE-RAWPK:!RSA:!VERS-ALL:+VERS-TLS1.3:%PROFILE_ULTRA";

/** Each list is in the order of preference. */
export interface Priority {
  ciphers: string[];
  groups: string[];
  schemes: string[];
  /** The TLS server's order of preference decides, not the client's. */
  serverPrecedence: boolean;
}

const CIPHERS: string[] = [...CIPHER_NAMES];
const CURVES: string[] = GROUP_NAMES.map((name: string): string => `GROUP-${name}`);
const SIGNATURES: string[] = SCHEMES.map(({ name }: Scheme): string => `SIGN-${name}`);
const FRAME: string[] = ["VERS-TLS1.3", "AEAD"];
const RAW_KEYS = "CTYPE-SRV-RAWPK";

const NORMAL: string[] = [...FRAME, ...CIPHERS, ...CURVES, ...SIGNATURES];
const STRONG: string[] = NORMAL.filter(
  (name: string): boolean => !/128|25519|256R1|SHA256/.test(name),
);

const LEVELS = new Map<string, string[]>([
  ["NONE", []],
  ["NORMAL", NORMAL],
  ["LEGACY", NORMAL],
  ["PFS", NORMAL],
  ["SECURE", NORMAL],
  ["SECURE128", NORMAL],
  ["PERFORMANCE", ["AES-128-GCM", ...NORMAL]],
  ["SECURE192", STRONG],
  ["SECURE256", STRONG],
  // Suite B is defined for TLS 1.2 alone.
  ["SUITEB128", NORMAL.filter((name: string): boolean => /AEAD|AES|(256|384)R1/.test(name))],
  ["SUITEB192", NORMAL.filter((name: string): boolean => /AEAD|AES-256|384R1/.test(name))],
]);

const SETS = new Map<string, string[]>([
  ["VERS-ALL", ["VERS-TLS1.3"]],
  ["VERS-TLS-ALL", ["VERS-TLS1.3"]],
  ["CIPHER-ALL", CIPHERS],
  ["MAC-ALL", ["AEAD"]],
  ["GROUP-ALL", CURVES],
  ["GROUP-EC-ALL", CURVES],
  ["SIGN-ALL", SIGNATURES],
  ["CTYPE-ALL", [RAW_KEYS]],
  ["CTYPE-SRV-ALL", [RAW_KEYS]],
  ["CTYPE-RAWPK", [RAW_KEYS]],
  [RAW_KEYS, [RAW_KEYS]],
]);

/** GnuTLS's names for what we never use, so that adding or removing them changes nothing. */
const UNUSED: RegExp[] = [
  /^VERS-(SSL3\.0|TLS1\.[0-2]|DTLS(0\.9|1\.[02]|-ALL))$/,
  /^(AES|CAMELLIA)-(128|192|256)-(CBC|GCM|CCM|CCM-8)$/,
  /^(3DES-CBC|ARCFOUR-128|NULL|GOST[\w-]+|(CIPHER|MAC|KX|SIGN|GROUP)-GOST-ALL)$/,
  /^(MD5|SHA1|SHA224|SHA256|SHA384|SHA512|COMP-(ALL|NULL|DEFLATE))$/,
  /^(KX-ALL|RSA|(EC)?DHE-(RSA|DSS|ECDSA|PSK)|(RSA-)?PSK|SRP(-RSA|-DSS)?|ANON-(EC)?DH|VKO-GOST-12)$/,
  /^GROUP-(DH-ALL|X448|SECP(192|224)R1|FFDHE\d{4}|GC\d{3}[A-D]|\w*MLKEM\d+)$/,
  /^SIGN-((RSA|DSA|ECDSA)-(SHA\d+|SHA3-\d+|MD[25]|RMD160)|GOSTR[\d-]+|ML-DSA-\d+)$/,
  /^CTYPE-((CLI|SRV)-)?(X\.?509|OPENPGP)$|^CTYPE-CLI-(ALL|RAWPK)$/,
];

/** These concern X.509, older versions or features that we never offer. */
const IDLE_SWITCHES =
  /^%(PROFILE_(VERY_WEAK|LOW|LEGACY|MEDIUM|HIGH|ULTRA|FUTURE|SUITEB1(28|92))|VERIFY_\w+|\w+_RENEGOTIATION|NO_(TICKETS(_TLS12)?|ETM|SESSION_HASH|STATUS_REQUEST|SHUFFLE_EXTENSIONS)|FORCE_(ETM|SESSION_HASH)|COMPAT|DUMBFW|DISABLE_WILDCARDS|(SSL3|LATEST)_RECORD_VERSION|ALLOW_SMALL_RECORDS|STATELESS_COMPRESSION)$/;

function expand(word: string, name: string): string[] {
  const known = SETS.get(name) ?? (NORMAL.includes(name) ? [name] : undefined);
  if (known) return known;
  if (UNUSED.some((pattern: RegExp): boolean => pattern.test(name))) return [];
  throw new Error(`"${word}" is not a name that we know`);
}

function pick(enabled: Set<string>, names: string[], what: string): string[] {
  const picked = [...enabled].filter((name: string): boolean => names.includes(name));
  if (picked.length === 0)
    throw new Error(`it leaves no ${what} that we support (${names.join(", ")})`);
  return picked.map((name: string): string => name.replace(/^(GROUP|SIGN)-/, ""));
}

/** Throws an error that names the word at fault, or what the string leaves us without. */
export function readPriority(text: string): Priority {
  const enabled = new Set<string>();
  let serverPrecedence = false;
  for (const [position, word] of text
    .trim()
    .split(/\s*:\s*/)
    .entries()) {
    const upper = word.toUpperCase();
    // GnuTLS writes the hybrid's name with a hyphen.
    const name = upper
      .slice(1)
      .replace(/^CURVE-/, "GROUP-")
      .replace(/-(?=MLKEM)/, "");
    const level = LEVELS.get(position === 0 ? upper : upper.replace(/^\+/, ""));
    if (level) for (const item of level) enabled.add(item);
    else if (upper.startsWith("+")) for (const item of expand(word, name)) enabled.add(item);
    else if (/^[-!]/.test(upper)) for (const item of expand(word, name)) enabled.delete(item);
    else if (upper === "%SERVER_PRECEDENCE") serverPrecedence = true;
    else if (word !== "" && !IDLE_SWITCHES.test(upper)) {
      throw new Error(`"${word}" is not supported`);
    }
  }
  if (!enabled.has("VERS-TLS1.3")) throw new Error("it rules out TLS 1.3, our only version");
  if (!enabled.has("AEAD")) throw new Error("it rules out AEAD, which TLS 1.3 needs");
  // No level includes raw keys, yet Mandos cannot work without: only naming them can rule them out.
  if (!enabled.has(RAW_KEYS) && /[-!]CTYPE-(SRV-)?(RAWPK|ALL)/i.test(text)) {
    throw new Fault("it rules out raw public keys", "add :+CTYPE-RAWPK");
  }
  return {
    ciphers: pick(enabled, CIPHERS, "cipher"),
    groups: pick(enabled, CURVES, "group"),
    schemes: pick(enabled, SIGNATURES, "signature algorithm"),
    serverPrecedence,
  };
}
