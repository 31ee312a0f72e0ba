/** The key schedule of RFC 8446 §7.1. Each stage yields the next. */
import { createHash, createHmac, timingSafeEqual } from "node:crypto";
import { TlsError } from "./alert";
import type { Suite } from "./suites";
import { uint, vector } from "./wire";

const EMPTY: Buffer = Buffer.alloc(0);

function hmac(suite: Suite, key: Buffer, data: Buffer): Buffer {
  return createHmac(suite.hash, key).update(data).digest();
}

export function hash(suite: Suite, messages: Buffer[]): Buffer {
  return createHash(suite.hash).update(Buffer.concat(messages)).digest();
}

/** No output here is longer than the hash, so HKDF-Expand is a single HMAC (RFC 5869 §2.3). */
function expandLabel(
  suite: Suite,
  secret: Buffer,
  label: string,
  context: Buffer = EMPTY,
  length: number = suite.hashLength,
): Buffer {
  const info = [uint(2, length), vector(1, Buffer.from(`tls13 ${label}`)), vector(1, context)];
  return hmac(suite, secret, Buffer.concat([...info, uint(1, 1)])).subarray(0, length);
}

function nextStage(suite: Suite, previous: Buffer, input: Buffer): Buffer {
  return hmac(suite, expandLabel(suite, previous, "derived", hash(suite, [])), input);
}

/** The secret of one direction in one epoch. */
export class TrafficSecret {
  readonly #secret: Buffer;

  constructor(
    readonly suite: Suite,
    secret: Buffer,
  ) {
    this.#secret = secret;
  }

  /** §7.3. */
  recordKeys(): { key: Buffer; iv: Buffer } {
    return {
      key: expandLabel(this.suite, this.#secret, "key", EMPTY, this.suite.keyLength),
      iv: expandLabel(this.suite, this.#secret, "iv", EMPTY, 12),
    };
  }

  /** §7.2. */
  updated(): TrafficSecret {
    return new TrafficSecret(this.suite, expandLabel(this.suite, this.#secret, "traffic upd"));
  }

  /** §4.4.4. */
  finished(transcript: Buffer[]): Buffer {
    const key = expandLabel(this.suite, this.#secret, "finished");
    return hmac(this.suite, key, hash(this.suite, transcript));
  }
}

export function checkFinished(received: Buffer, expected: Buffer): void {
  if (received.length !== expected.length) {
    throw new TlsError("decode_error", "its Finished message has the wrong length");
  }
  if (!timingSafeEqual(received, expected)) {
    throw new TlsError("decrypt_error", "its Finished message is wrong");
  }
}

export interface TrafficSecrets {
  client: TrafficSecret;
  server: TrafficSecret;
}

export interface HandshakeSecrets extends TrafficSecrets {
  /** Takes the transcript up to the server's Finished. */
  application(transcript: Buffer[]): TrafficSecrets;
}

function trafficSecrets(
  suite: Suite,
  stage: Buffer,
  epoch: "hs" | "ap",
  transcript: Buffer[],
): TrafficSecrets {
  const context = hash(suite, transcript);
  return {
    client: new TrafficSecret(suite, expandLabel(suite, stage, `c ${epoch} traffic`, context)),
    server: new TrafficSecret(suite, expandLabel(suite, stage, `s ${epoch} traffic`, context)),
  };
}

/** §4.2.11.2, for an external key. `hello` ends before its list of binders. */
export function binderOf(suite: Suite, psk: Buffer, hello: Buffer): Buffer {
  const early = hmac(suite, Buffer.alloc(suite.hashLength), psk);
  const key = expandLabel(suite, early, "ext binder", hash(suite, []));
  return new TrafficSecret(suite, key).finished([hello]);
}

/** Takes the transcript up to ServerHello. */
export function handshakeSecrets(
  suite: Suite,
  shared: Buffer,
  hellos: Buffer[],
  psk?: Buffer,
): HandshakeSecrets {
  const zeros = Buffer.alloc(suite.hashLength);
  const stage = nextStage(suite, hmac(suite, zeros, psk ?? zeros), shared);
  return {
    ...trafficSecrets(suite, stage, "hs", hellos),
    application: (transcript: Buffer[]): TrafficSecrets =>
      trafficSecrets(suite, nextStage(suite, stage, zeros), "ap", transcript),
  };
}
