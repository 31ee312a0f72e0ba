/** Checks what a TLS server sends, as far as that takes no keys (RFC 8446 §4). */
import { TlsError } from "./alert";
import { checkExtensions, readIds, readUint8, readUint16 } from "./extensions";
import {
  CertificateType,
  Extension,
  type Extensions,
  LEGACY_VERSION,
  parseServerHello,
  RETRY_RANDOM,
  readExtensions,
  required,
  type ServerHello,
  SSL3,
  TLS13,
} from "./messages";
import { withId } from "./negotiate";
import type { Suite } from "./suites";
import { Reader } from "./wire";

/** §4.1.3: how a server of TLS 1.3 ends its random when it picks an older version. */
const DOWNGRADE_MARKS: string[] = ["DOWNGRD\x01", "DOWNGRD\x00"];
/** §4.6.1. */
const MAX_TICKET_SECONDS = 604_800;

export interface Reply {
  isRetry: boolean;
  suite: Suite;
  extensions: Extensions;
}

function checkVersion(hello: ServerHello, isRetry: boolean, wasRetried: boolean): void {
  // §D.5.
  if (hello.version === SSL3) throw new TlsError("protocol_version", "it speaks SSL 3.0");
  if (!isRetry && !hello.extensions.has(Extension.supportedVersions)) {
    // §4.1.4 and §4.1.3.
    if (wasRetried || DOWNGRADE_MARKS.includes(hello.random.toString("latin1", 24))) {
      throw new TlsError("illegal_parameter", "it knows TLS 1.3, yet picks an older version");
    }
    // §D.1.
    throw new TlsError("protocol_version", "it does not speak TLS 1.3");
  }
  // §4.2.1 has us ignore a ServerHello's legacy_version, while §4.1.4 has us check a retry's.
  const selected = required(hello.extensions, Extension.supportedVersions, readUint16);
  if (selected !== TLS13 || (isRetry && hello.version !== LEGACY_VERSION)) {
    throw new TlsError("illegal_parameter", "its hello picks a version that we did not offer");
  }
}

/** §4.1.3 and §4.1.4. `retried` is the suite of an earlier HelloRetryRequest. */
export function readHello(
  body: Buffer,
  suites: Suite[],
  retried: Suite | undefined,
  alsoRequested: number[] = [],
): Reply {
  const hello = parseServerHello(body);
  const isRetry = hello.random.equals(RETRY_RANDOM);
  if (isRetry && retried) throw new TlsError("unexpected_message", "it asks for a third hello");
  checkVersion(hello, isRetry, !!retried);
  const suite = withId(retried ? [retried] : suites, hello.suite);
  if (!suite || hello.sessionId.length > 0 || hello.compression !== 0) {
    throw new TlsError("illegal_parameter", "its hello picks what we did not offer");
  }
  // §4.2: a cookie alone may come unasked.
  const requested = [Extension.supportedVersions, Extension.keyShare, Extension.cookie];
  checkExtensions(isRetry ? "HelloRetryRequest" : "ServerHello", hello.extensions, [
    ...requested,
    ...alsoRequested,
  ]);
  return { isRetry, suite, extensions: hello.extensions };
}

/** §4.3.1 and RFC 7250 §4.2. */
export function checkEncryptedExtensions(body: Buffer): void {
  const extensions = Reader.all(body, readExtensions);
  const requested = [Extension.serverCertificateType, Extension.supportedGroups];
  checkExtensions("EncryptedExtensions", extensions, requested);
  const type = extensions.get(Extension.serverCertificateType);
  if (!type || Reader.all(type, readUint8) !== CertificateType.rawPublicKey) {
    throw new TlsError("unsupported_certificate", "it does not offer a raw public key");
  }
}

/** §4.3.2 and §4.4.2: both messages open with a context, which is empty in a handshake. */
function afterContext<T>(body: Buffer, read: (reader: Reader) => T): T {
  const [context, value] = Reader.all(body, (reader: Reader): [Buffer, T] => [
    reader.vector(1),
    read(reader),
  ]);
  if (context.length > 0) {
    throw new TlsError("illegal_parameter", "it sent a request context during the handshake");
  }
  return value;
}

/** §4.3.2. */
export function checkCertificateRequest(body: Buffer): void {
  const extensions = afterContext(body, readExtensions);
  checkExtensions("CertificateRequest", extensions);
  required(extensions, Extension.signatureAlgorithms, readIds);
}

/** §4.4.2. Returns the SubjectPublicKeyInfo. */
export function readCertificate(body: Buffer): Buffer {
  type Entry = [spki: Buffer, extensions: Extensions];
  const [first, ...others] = afterContext(body, (reader: Reader): Entry[] =>
    reader.list(3, (entry: Reader): Entry => [entry.vector(3, 1), readExtensions(entry)]),
  );
  // §4.4.2.4.
  if (!first) throw new TlsError("decode_error", "it shows no public key");
  if (others.length > 0) throw new TlsError("illegal_parameter", "it shows several public keys");
  const [spki, extensions] = first;
  checkExtensions("Certificate", extensions, []);
  return spki;
}

/** §4.6.1. */
export function checkTicket(body: Buffer): void {
  const [seconds, extensions] = Reader.all(body, (reader: Reader): [number, Extensions] => {
    const lifetime = reader.bytes(4).readUInt32BE();
    // ticket_age_add, ticket_nonce and the ticket.
    reader.bytes(4);
    reader.vector(1);
    reader.vector(2, 1);
    return [lifetime, readExtensions(reader)];
  });
  checkExtensions("NewSessionTicket", extensions);
  if (seconds > MAX_TICKET_SECONDS) {
    throw new TlsError("illegal_parameter", "its ticket lasts longer than seven days");
  }
}
