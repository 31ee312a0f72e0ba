/** The TLS server role, which the Mandos *client* plays. */
import { randomBytes } from "node:crypto";
import { Connection } from "./connection";
import { withPeerKey } from "./groups";
import {
  CertificateType,
  type ClientHello,
  Extension,
  encodeExtensions,
  encodeMessage,
  encodeServerHello,
  encodeShare,
  expectKind,
  Kind,
  LEGACY_VERSION,
  type Message,
  parseClientHello,
  RETRY_RANDOM,
  TLS13,
} from "./messages";
import { type Choice, checkSecondHello, negotiate } from "./negotiate";
import type { Policy } from "./priority";
import { Content } from "./records";
import { checkFinished, handshakeSecrets, hash, type TrafficSecret } from "./schedule";
import { type Identity, signedContent } from "./schemes";
import { uint, vector } from "./wire";

type State =
  | { awaits: "ClientHello" }
  | { awaits: "SecondClientHello"; first: ClientHello; choice: Choice; transcript: Buffer[] }
  | { awaits: "Finished"; expected: Buffer; application: TrafficSecret }
  | { awaits: "Data" };

export class TlsServer extends Connection {
  readonly #identity: Identity;
  readonly #policy: Policy;
  #state: State = { awaits: "ClientHello" };
  /** The chosen algorithms, for --debug. */
  summary = "";
  cipher = "";

  constructor(identity: Identity, policy: Policy) {
    super();
    this.#identity = identity;
    this.#policy = policy;
  }

  get established(): boolean {
    return this.#state.awaits === "Data";
  }

  protected get greeted(): boolean {
    return this.#state.awaits !== "ClientHello";
  }

  protected get peerMayLackKeys(): boolean {
    return !this.established;
  }

  protected handshake(message: Message): void {
    const state = this.#state;
    if (state.awaits === "Finished") {
      expectKind(message, Kind.finished);
      checkFinished(message.body, state.expected);
      this.reader.use(state.application);
      this.#state = { awaits: "Data" };
      return;
    }
    expectKind(message, Kind.clientHello);
    const hello = parseClientHello(message.body);
    if (state.awaits === "SecondClientHello") {
      // §4.1.4: what we chose for the first hello stands.
      const { first, choice, transcript } = state;
      const peerKey = checkSecondHello(first, hello, choice.group);
      this.#state = this.#accept(hello, choice, peerKey, [...transcript, message.raw]);
      return;
    }
    const choice = negotiate(hello, this.#policy, this.#identity);
    if (hello.extensions.has(Extension.earlyData)) this.reader.skipEarlyData();
    this.#state = choice.peerKey
      ? this.#accept(hello, choice, choice.peerKey, [message.raw])
      : this.#retry(hello, choice, message.raw);
  }

  #sendHello(hello: ClientHello, choice: Choice, random: Buffer, keyShare: Buffer): Buffer {
    const reply = encodeServerHello({
      version: LEGACY_VERSION,
      random,
      sessionId: hello.sessionId,
      suite: choice.suite.id,
      compression: 0,
      extensions: new Map([
        [Extension.supportedVersions, uint(2, TLS13)],
        [Extension.keyShare, keyShare],
      ]),
    });
    this.writer.write(Content.handshake, reply);
    // §D.4: a session ID asks for change_cipher_spec after our first message.
    if (!this.greeted && hello.sessionId.length > 0) {
      this.writer.write(Content.changeCipherSpec, uint(1, 1));
    }
    return reply;
  }

  /** §4.1.4, with the transcript rule of §4.4.1. */
  #retry(first: ClientHello, choice: Choice, raw: Buffer): State {
    const request = this.#sendHello(first, choice, RETRY_RANDOM, uint(2, choice.group.id));
    const digest = encodeMessage(Kind.messageHash, hash(choice.suite, [raw]));
    return { awaits: "SecondClientHello", first, choice, transcript: [digest, request] };
  }

  #accept(hello: ClientHello, choice: Choice, peerKey: Buffer, transcript: Buffer[]): State {
    const { suite, group, scheme } = choice;
    const ours = withPeerKey(group.respond, peerKey);
    const share = encodeShare({ group: group.id, publicKey: ours.publicKey });
    transcript.push(this.#sendHello(hello, choice, randomBytes(32), share));
    const secrets = handshakeSecrets(suite, ours.secret, transcript);
    this.reader.use(secrets.client);
    this.writer.use(secrets.server);

    const flightStart = transcript.length;
    const rawKey = uint(1, CertificateType.rawPublicKey);
    const extensions = encodeExtensions(new Map([[Extension.serverCertificateType, rawKey]]));
    transcript.push(encodeMessage(Kind.encryptedExtensions, extensions));
    const entry = [vector(3, this.#identity.spki), encodeExtensions(new Map())];
    transcript.push(encodeMessage(Kind.certificate, vector(1), vector(3, ...entry)));
    const signature = this.#identity.sign(scheme, signedContent(hash(suite, transcript)));
    transcript.push(
      encodeMessage(Kind.certificateVerify, uint(2, scheme.id), vector(2, signature)),
    );
    transcript.push(encodeMessage(Kind.finished, secrets.server.finished(transcript)));
    this.writer.write(Content.handshake, Buffer.concat(transcript.slice(flightStart)));

    const application = secrets.application(transcript);
    this.writer.use(application.server);
    this.cipher = suite.name;
    this.summary = `${suite.name}, ${group.name}, ${scheme.name}`;
    const expected = secrets.client.finished(transcript);
    return { awaits: "Finished", expected, application: application.client };
  }
}
