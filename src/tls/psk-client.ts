/** The TLS client role with an external pre-shared key, as a luksrku server expects it. */
import { randomBytes } from "node:crypto";
import { TlsError } from "./alert";
import { ClientRole } from "./client-role";
import { checkExtensions, readUint16 } from "./extensions";
import { type KeyShare, withPeerKey, X25519 } from "./groups";
import {
  Extension,
  encodeClientHello,
  encodeMessage,
  encodeNumbers,
  encodeShare,
  expectKind,
  Kind,
  LEGACY_VERSION,
  type Message,
  readExtensions,
  readShare,
  required,
  TLS13,
} from "./messages";
import { Content } from "./records";
import { readHello } from "./replies";
import { binderOf, checkFinished, type HandshakeSecrets, handshakeSecrets } from "./schedule";
import { CHACHA20 } from "./suites";
import { Reader, uint, vector } from "./wire";

/** §4.2.9. Without the key exchange, a recording and a copy of /boot would give the secret. */
const PSK_DHE_KE = 1;

export interface Psk {
  identity: string;
  key: Buffer;
}

type State =
  | { awaits: "ServerHello" | "Data" }
  | { awaits: "EncryptedExtensions" | "Finished"; secrets: HandshakeSecrets };

function helloWith({ identity, key }: Psk, { publicKey }: KeyShare, random: Buffer): Buffer {
  const binders = vector(2, vector(1, Buffer.alloc(CHACHA20.hashLength)));
  const identities = vector(2, vector(2, Buffer.from(identity)), Buffer.alloc(4));
  const hello = encodeClientHello({
    version: LEGACY_VERSION,
    random,
    sessionId: Buffer.alloc(0),
    suites: [CHACHA20.id],
    compression: uint(1, 0),
    extensions: new Map([
      [Extension.supportedVersions, encodeNumbers(1, [TLS13])],
      [Extension.supportedGroups, encodeNumbers(2, [X25519.id])],
      [Extension.keyShare, vector(2, encodeShare({ group: X25519.id, publicKey }))],
      [Extension.pskModes, vector(1, uint(1, PSK_DHE_KE))],
      // §4.2.11: it comes last.
      [Extension.preSharedKey, Buffer.concat([identities, binders])],
    ]),
  });
  const binder = binderOf(CHACHA20, key, hello.subarray(0, -binders.length));
  return Buffer.concat([hello.subarray(0, -binder.length), binder]);
}

export class PskClient extends ClientRole {
  readonly #key: Buffer;
  readonly #share: KeyShare;
  readonly #transcript: Buffer[];
  #state: State = { awaits: "ServerHello" };

  /** The ClientHello is in `takeOutput` at once. */
  constructor(psk: Psk, share: KeyShare = X25519.generate(), random: Buffer = randomBytes(32)) {
    super();
    this.#key = psk.key;
    this.#share = share;
    const hello = helloWith(psk, share, random);
    this.#transcript = [hello];
    this.writer.write(Content.handshake, hello);
  }

  get established(): boolean {
    return this.#state.awaits === "Data";
  }

  protected handshake(message: Message): void {
    const state = this.#state;
    if (!("secrets" in state)) this.#state = this.#hello(message);
    else if (state.awaits === "Finished") this.#state = this.#finished(state.secrets, message);
    else this.#state = this.#extensions(state.secrets, message);
  }

  /** §4.1.3 and §4.2.11. */
  #hello(message: Message): State {
    expectKind(message, Kind.serverHello);
    const psk = Extension.preSharedKey;
    const { isRetry, extensions } = readHello(message.body, [CHACHA20], undefined, [psk]);
    // Our only group has its share already.
    if (isRetry) throw new TlsError("illegal_parameter", "it asks for a second hello");
    if (!extensions.has(psk)) throw new TlsError("handshake_failure", "it does not take our key");
    const { group, publicKey } = required(extensions, Extension.keyShare, readShare);
    if (required(extensions, psk, readUint16) !== 0 || group !== X25519.id)
      throw new TlsError("illegal_parameter", "its hello picks what we did not offer");
    this.#transcript.push(message.raw);
    const shared = withPeerKey(this.#share.agree, publicKey);
    const secrets = handshakeSecrets(CHACHA20, shared, this.#transcript, this.#key);
    this.reader.use(secrets.server);
    this.writer.use(secrets.client);
    return { awaits: "EncryptedExtensions", secrets };
  }

  /** §4.3.1. */
  #extensions(secrets: HandshakeSecrets, message: Message): State {
    expectKind(message, Kind.encryptedExtensions);
    const extensions = Reader.all(message.body, readExtensions);
    checkExtensions("EncryptedExtensions", extensions, [Extension.supportedGroups]);
    this.#transcript.push(message.raw);
    return { awaits: "Finished", secrets };
  }

  /** §4.4.4. With a pre-shared key, no certificate may come before it (§2.2). */
  #finished({ client, server, application }: HandshakeSecrets, message: Message): State {
    expectKind(message, Kind.finished);
    checkFinished(message.body, server.finished(this.#transcript));
    const transcript = [...this.#transcript, message.raw];
    this.writer.write(Content.handshake, encodeMessage(Kind.finished, client.finished(transcript)));
    const next = application(transcript);
    this.reader.use(next.server);
    this.writer.use(next.client);
    return { awaits: "Data" };
  }
}
