/** The TLS client role, which the Mandos *server* plays. It shows no certificate of its own. */
import { randomBytes } from "node:crypto";
import { TlsError } from "./alert";
import { ClientRole } from "./client-role";
import { readUint16 } from "./extensions";
import { type Group, type KeyShare, withPeerKey } from "./groups";
import {
  CertificateType,
  Extension,
  type Extensions,
  encodeClientHello,
  encodeMessage,
  encodeNumbers,
  encodeShare,
  expectKind,
  Kind,
  LEGACY_VERSION,
  type Message,
  readShare,
  required,
  TLS13,
} from "./messages";
import { withId } from "./negotiate";
import type { Policy } from "./priority";
import { Content } from "./records";
import {
  checkCertificateRequest,
  checkEncryptedExtensions,
  type Reply,
  readCertificate,
  readHello,
} from "./replies";
import { checkFinished, type HandshakeSecrets, handshakeSecrets, hash } from "./schedule";
import { signedContent } from "./schemes";
import type { Suite } from "./suites";
import { loadVerifier, type Verifier } from "./verify";
import { Reader, uint, vector } from "./wire";

interface Offer {
  /** By the ID of their group. */
  shares: Map<number, KeyShare>;
  /** The suite of a HelloRetryRequest, once there has been one. */
  retried?: Suite;
}

interface Keyed {
  secrets: HandshakeSecrets;
  /** The peer asked for a certificate of ours. */
  asked: boolean;
}

type State =
  | ({ awaits: "ServerHello" } & Offer)
  | ({ awaits: "EncryptedExtensions" } & Keyed)
  | ({ awaits: "Certificate" } & Keyed)
  | ({ awaits: "CertificateVerify"; spki: Buffer; verifier: Verifier } & Keyed)
  | ({ awaits: "Finished"; spki: Buffer } & Keyed)
  | { awaits: "Data"; spki: Buffer };

type Awaiting<Name extends State["awaits"]> = Extract<State, { awaits: Name }>;

const ids = (items: { id: number }[]): number[] =>
  items.map(({ id }: { id: number }): number => id);

function sharesFor(groups: Group[]): Offer["shares"] {
  return new Map(groups.map((group: Group): [number, KeyShare] => [group.id, group.generate()]));
}

export class TlsClient extends ClientRole {
  readonly #policy: Policy;
  readonly #random: Buffer = randomBytes(32);
  #transcript: Buffer[] = [];
  #state: State;
  /** The chosen algorithms, for --debug. */
  summary = "";

  /** The ClientHello is in `takeOutput` at once. */
  constructor(policy: Policy) {
    super();
    this.#policy = policy;
    // A classical share beside a hybrid one spares GnuTLS a round trip.
    const count = policy.groups[0]?.isHybrid ? 2 : 1;
    this.#state = this.#sendHello({ shares: sharesFor(policy.groups.slice(0, count)) });
  }

  get established(): boolean {
    return this.#state.awaits === "Data";
  }

  /** The peer's key, only once both its signature and its Finished have been checked. */
  get provenKey(): Buffer | undefined {
    return this.#state.awaits === "Data" ? this.#state.spki : undefined;
  }

  protected handshake(message: Message): void {
    const state = this.#state;
    if (state.awaits === "ServerHello") this.#state = this.#hello(state, message);
    else if (state.awaits === "EncryptedExtensions") this.#state = this.#extensions(state, message);
    else if (state.awaits === "Certificate") this.#state = this.#certificate(state, message);
    else if (state.awaits === "CertificateVerify") this.#state = this.#signature(state, message);
    else if (state.awaits === "Finished") this.#state = this.#finished(state, message);
  }

  #send(message: Buffer): void {
    this.#transcript.push(message);
    this.writer.write(Content.handshake, message);
  }

  #sendHello(offer: Offer, cookie?: Buffer): State {
    const { suites, groups, schemes } = this.#policy;
    const shares = [...offer.shares].map(
      ([group, { publicKey }]: [number, KeyShare]): Buffer => encodeShare({ group, publicKey }),
    );
    const extensions: Extensions = new Map([
      [Extension.supportedVersions, encodeNumbers(1, [TLS13])],
      [Extension.supportedGroups, encodeNumbers(2, ids(groups))],
      [Extension.signatureAlgorithms, encodeNumbers(2, ids(schemes))],
      [Extension.serverCertificateType, vector(1, uint(1, CertificateType.rawPublicKey))],
      [Extension.keyShare, vector(2, ...shares)],
    ]);
    if (cookie) extensions.set(Extension.cookie, cookie);
    this.#send(
      encodeClientHello({
        version: LEGACY_VERSION,
        random: this.#random,
        sessionId: Buffer.alloc(0),
        suites: ids(suites),
        compression: uint(1, 0),
        extensions,
      }),
    );
    return { awaits: "ServerHello", ...offer };
  }

  /** §4.1.3. */
  #hello(offer: Offer, message: Message): State {
    expectKind(message, Kind.serverHello);
    const reply = readHello(message.body, this.#policy.suites, offer.retried);
    if (reply.isRetry) return this.#retry(offer, reply, message);
    const { suite, extensions } = reply;
    const { group, publicKey } = required(extensions, Extension.keyShare, readShare);
    const ours = offer.shares.get(group);
    // §4.2.8.
    if (!ours) {
      throw new TlsError("illegal_parameter", "its key share is for another group than ours");
    }
    this.#transcript.push(message.raw);
    const secrets = handshakeSecrets(suite, withPeerKey(ours.agree, publicKey), this.#transcript);
    const retry = offer.retried ? ", after a second hello" : "";
    this.summary = `${suite.name}, ${withId(this.#policy.groups, group)?.name}${retry}`;
    this.reader.use(secrets.server);
    this.writer.use(secrets.client);
    return { awaits: "EncryptedExtensions", secrets, asked: false };
  }

  /** §4.1.4, with the transcript rule of §4.4.1. */
  #retry(offer: Offer, { suite, extensions }: Reply, message: Message): State {
    const cookie = extensions.get(Extension.cookie);
    const wantsShare = extensions.has(Extension.keyShare);
    if (!wantsShare && !cookie) {
      throw new TlsError("illegal_parameter", "it asks for a second hello that changes nothing");
    }
    const group = wantsShare
      ? withId(this.#policy.groups, required(extensions, Extension.keyShare, readUint16))
      : undefined;
    // §4.2.8.
    if (wantsShare && (!group || offer.shares.has(group.id))) {
      throw new TlsError("illegal_parameter", "it asks for a key share that we cannot add");
    }
    const digest = encodeMessage(Kind.messageHash, hash(suite, this.#transcript));
    this.#transcript = [digest, message.raw];
    const shares = group ? sharesFor([group]) : offer.shares;
    return this.#sendHello({ shares, retried: suite }, cookie);
  }

  /** §4.3.1. */
  #extensions(state: Keyed, message: Message): State {
    expectKind(message, Kind.encryptedExtensions);
    checkEncryptedExtensions(message.body);
    this.#transcript.push(message.raw);
    return { ...state, awaits: "Certificate" };
  }

  /** §4.3.2 and §4.4.2. */
  #certificate(state: Awaiting<"Certificate">, message: Message): State {
    this.#transcript.push(message.raw);
    if (message.kind === Kind.certificateRequest && !state.asked) {
      checkCertificateRequest(message.body);
      return { ...state, asked: true };
    }
    expectKind(message, Kind.certificate);
    const spki = readCertificate(message.body);
    return { ...state, awaits: "CertificateVerify", spki, verifier: loadVerifier(spki) };
  }

  /** §4.4.3. */
  #signature({ verifier, ...state }: Awaiting<"CertificateVerify">, message: Message): State {
    expectKind(message, Kind.certificateVerify);
    const [id, signature] = Reader.all(message.body, (reader: Reader): [number, Buffer] => [
      reader.uint(2),
      reader.vector(2),
    ]);
    const scheme = withId(this.#policy.schemes, id);
    if (!scheme || !withId(verifier.schemes, id)) {
      throw new TlsError("illegal_parameter", "it signs in a way that we or its key rule out");
    }
    const content = signedContent(hash(state.secrets.server.suite, this.#transcript));
    if (!verifier.verify(scheme, content, signature)) {
      throw new TlsError("decrypt_error", "its signature is wrong");
    }
    this.#transcript.push(message.raw);
    return { ...state, awaits: "Finished" };
  }

  /** §4.4.4. */
  #finished({ secrets, asked, spki }: Awaiting<"Finished">, message: Message): State {
    expectKind(message, Kind.finished);
    checkFinished(message.body, secrets.server.finished(this.#transcript));
    this.#transcript.push(message.raw);
    const application = secrets.application(this.#transcript);
    if (asked) this.#send(encodeMessage(Kind.certificate, vector(1), vector(3)));
    this.#send(encodeMessage(Kind.finished, secrets.client.finished(this.#transcript)));
    this.#transcript = [];
    this.reader.use(application.server);
    this.writer.use(application.client);
    return { awaits: "Data", spki };
  }
}
