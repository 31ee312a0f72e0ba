/** Our TLS client, joined in memory to a server that says what a test tells it to. */
import { randomBytes } from "node:crypto";
import { TlsClient } from "../../src/tls/client";
import type { TlsEvent } from "../../src/tls/connection";
import { GROUPS } from "../../src/tls/groups";
import {
  Extension,
  encodeMessage,
  encodeServerHello,
  encodeShare,
  Kind,
  parseClientHello,
  RETRY_RANDOM,
  readShare,
  required,
} from "../../src/tls/messages";
import { DEFAULT_PRIORITY, parsePriority } from "../../src/tls/priority";
import { Content, RecordReader, RecordWriter } from "../../src/tls/records";
import {
  type HandshakeSecrets,
  handshakeSecrets,
  hash,
  type TrafficSecrets,
} from "../../src/tls/schedule";
import { signedContent } from "../../src/tls/schemes";
import { SUITES } from "../../src/tls/suites";
import { uint, vector } from "../../src/tls/wire";
import { IDENTITY } from "./tls-pair";

export type Entry = [type: number, body: Buffer];

export const VERSION: Entry = [Extension.supportedVersions, uint(2, 0x0304)];
export const RAW_KEY: Entry = [Extension.serverCertificateType, uint(1, 2)];
const [SUITE] = SUITES;

/** Unlike a map, it can repeat an extension. */
export const block = (...entries: Entry[]) =>
  vector(2, ...entries.flatMap(([type, body]) => [uint(2, type), vector(2, body)]));

export class Script {
  readonly client = new TlsClient(parsePriority(DEFAULT_PRIORITY));
  readonly events: TlsEvent[] = [];
  /** The codes of the client's alerts, and its handshake messages. */
  readonly alerts: number[] = [];
  readonly heard: Buffer[] = [];
  readonly #reader = new RecordReader();
  readonly #writer = new RecordWriter();
  #transcript: Buffer[] = [];
  #secrets: HandshakeSecrets;
  #application: TrafficSecrets;

  constructor() {
    this.feed(Buffer.alloc(0));
  }

  /** The client's latest hello. */
  get offer() {
    const hellos = this.heard.filter(([kind]) => kind === Kind.clientHello);
    return parseClientHello(hellos[hellos.length - 1].subarray(4));
  }

  feed(bytes: Buffer) {
    this.events.push(...this.client.receive(bytes));
    this.#reader.push(this.client.takeOutput());
    for (let record = this.#reader.next(); record; record = this.#reader.next()) {
      const { type, body } = record;
      if (type === Content.alert) this.alerts.push(body[1]);
      if (type !== Content.handshake) continue;
      this.heard.push(body);
      this.#transcript.push(body);
      if (body[0] === Kind.finished) this.#reader.use(this.#application.client);
    }
    return this;
  }

  record(type: number, content: Buffer) {
    this.#writer.write(type, content);
    return this.feed(this.#writer.take());
  }

  say(kind: number, ...parts: Buffer[]) {
    const message = encodeMessage(kind, ...parts);
    this.#transcript.push(message);
    return this.record(Content.handshake, message);
  }

  helloMessage(fields: object, ...entries: Entry[]) {
    return encodeServerHello({
      version: 0x0303,
      random: randomBytes(32),
      sessionId: Buffer.alloc(0),
      suite: SUITE.id,
      compression: 0,
      extensions: new Map([VERSION, ...entries]),
      ...fields,
    });
  }

  retry(...entries: Entry[]) {
    const message = this.helloMessage({ random: RETRY_RANDOM }, ...entries);
    this.#transcript = [encodeMessage(Kind.messageHash, hash(SUITE, this.#transcript)), message];
    return this.record(Content.handshake, message);
  }

  hello(fields: object = {}, ...entries: Entry[]) {
    const [theirs] = required(this.offer.extensions, Extension.keyShare, (reader) =>
      reader.list(2, readShare),
    );
    const ours = GROUPS.filter(({ id }) => id === theirs.group)[0].respond(theirs.publicKey);
    const share = encodeShare({ group: theirs.group, publicKey: ours.publicKey });
    const message = this.helloMessage(fields, [Extension.keyShare, share], ...entries);
    this.#transcript.push(message);
    this.#secrets = handshakeSecrets(SUITE, ours.secret, this.#transcript);
    this.#reader.use(this.#secrets.client);
    this.record(Content.handshake, message);
    this.#writer.use(this.#secrets.server);
    return this;
  }

  extensions(...entries: Entry[]) {
    return this.say(Kind.encryptedExtensions, block(RAW_KEY, ...entries));
  }

  certificate() {
    return this.say(Kind.certificate, vector(1), vector(3, vector(3, IDENTITY.spki), block()));
  }

  signature() {
    const [scheme] = IDENTITY.schemes;
    const signature = IDENTITY.sign(scheme, signedContent(hash(SUITE, this.#transcript)));
    return this.say(Kind.certificateVerify, uint(2, scheme.id), vector(2, signature));
  }

  /** `tail` shares its record. */
  finished(tail: Buffer = Buffer.alloc(0)) {
    const message = encodeMessage(Kind.finished, this.#secrets.server.finished(this.#transcript));
    this.#transcript.push(message);
    this.#application = this.#secrets.application(this.#transcript);
    this.record(Content.handshake, Buffer.concat([message, tail]));
    this.#writer.use(this.#application.server);
    return this;
  }

  proof() {
    return this.certificate().signature().finished();
  }

  complete(fields: object = {}) {
    return this.hello(fields).extensions().proof();
  }
}
