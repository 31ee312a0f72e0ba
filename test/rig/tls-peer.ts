/** A TLS client that does whatever a test tells it to, right or wrong. */
import { randomBytes } from "node:crypto";
import { GROUPS } from "../../src/tls/groups";
import {
  type ClientHello,
  Extension,
  encodeClientHello,
  encodeMessage,
  encodeNumbers,
  encodeShare,
  Kind,
  parseServerHello,
} from "../../src/tls/messages";
import { Content, RecordReader, RecordWriter } from "../../src/tls/records";
import { handshakeSecrets, hash, type TrafficSecrets } from "../../src/tls/schedule";
import { SCHEMES } from "../../src/tls/schemes";
import { SUITES } from "../../src/tls/suites";
import { uint, vector } from "../../src/tls/wire";

export const plainRecord = (type: number, body: Buffer) =>
  Buffer.concat([Buffer.of(type, 3, 3), vector(2, body)]);

export class TlsPeer {
  readonly reader = new RecordReader();
  readonly writer = new RecordWriter();
  readonly hello: ClientHello;
  /** The codes of the alerts that have arrived. */
  readonly alerts: number[] = [];
  /** The right Finished message, once the server's flight is in. */
  finished?: Buffer;
  keyUpdates = 0;
  #application?: TrafficSecrets;
  #handshake?: ReturnType<typeof handshakeSecrets>;
  #transcript: Buffer[] = [];
  #share;

  constructor(
    readonly suite = SUITES[0],
    group = GROUPS[1],
  ) {
    this.#share = group.generate();
    this.hello = {
      version: 0x0303,
      random: randomBytes(32),
      sessionId: randomBytes(32),
      suites: [suite.id],
      compression: Buffer.of(0),
      extensions: new Map([
        [Extension.supportedVersions, encodeNumbers(1, [0x0304])],
        [Extension.supportedGroups, encodeNumbers(2, [group.id])],
        [
          Extension.signatureAlgorithms,
          encodeNumbers(
            2,
            SCHEMES.map(({ id }) => id),
          ),
        ],
        [Extension.serverCertificateType, vector(1, uint(1, 2))],
        [
          Extension.keyShare,
          vector(2, encodeShare({ group: group.id, publicKey: this.#share.publicKey })),
        ],
      ]),
    };
  }

  /** The hello as it stands, in records of at most `size` bytes. */
  greet(size = 16384) {
    const hello = encodeClientHello(this.hello);
    this.#transcript.push(hello);
    return this.send(Content.handshake, hello, size);
  }

  receive(bytes: Buffer) {
    this.reader.push(bytes);
    for (let record = this.reader.next(); record; record = this.reader.next()) {
      const { type, body, encrypted } = record;
      if (type === Content.alert) this.alerts.push(body[1]);
      if (type !== Content.handshake) continue;
      if (this.#application) {
        this.keyUpdates++;
        this.reader.use(this.reader.secret?.updated() ?? this.#application.server);
        continue;
      }
      this.#transcript.push(Buffer.from(body));
      if (encrypted && this.#handshake) {
        // Our server sends its whole flight in one record.
        this.finished = encodeMessage(
          Kind.finished,
          this.#handshake.client.finished(this.#transcript),
        );
        this.#application = this.#handshake.application(this.#transcript);
        this.reader.use(this.#application.server);
        continue;
      }
      const share = parseServerHello(body.subarray(4)).extensions.get(Extension.keyShare);
      if (!share || share.length === 2) {
        // After a HelloRetryRequest, a digest stands for the first hello.
        const digest = hash(this.suite, this.#transcript.slice(0, 1));
        this.#transcript[0] = encodeMessage(Kind.messageHash, digest);
        continue;
      }
      this.#handshake = handshakeSecrets(
        this.suite,
        this.#share.agree(share.subarray(4)),
        this.#transcript,
      );
      this.reader.use(this.#handshake.server);
      this.writer.use(this.#handshake.client);
    }
  }

  finish(message = this.finished, size = 16384) {
    if (!message || !this.#application) throw new Error("the server's flight has not arrived");
    const bytes = this.send(Content.handshake, message, size);
    this.writer.use(this.#application.client);
    return bytes;
  }

  send(type: number, content: Buffer, size = 16384, padding = 0) {
    for (let at = 0; at < content.length; at += size)
      this.writer.write(type, content.subarray(at, at + size), padding);
    return this.writer.take();
  }

  data(content: Buffer, size?: number, padding?: number) {
    return this.send(Content.data, content, size, padding);
  }

  updateKey(request: number) {
    const bytes = this.send(Content.handshake, encodeMessage(Kind.keyUpdate, uint(1, request)));
    if (this.writer.secret) this.writer.use(this.writer.secret.updated());
    return bytes;
  }

  close() {
    return this.send(Content.alert, Buffer.of(1, 0));
  }
}
