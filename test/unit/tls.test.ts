/** The alerts that RFC 8446 asks for. Good handshakes are proved against GnuTLS and OpenSSL. */
import { describe, expect, test } from "bun:test";
import { ALERTS, type AlertName } from "../../src/tls/alert";
import { GROUPS } from "../../src/tls/groups";
import { Extension, encodeMessage, encodeNumbers, encodeShare, Kind } from "../../src/tls/messages";
import { parsePriority } from "../../src/tls/priority";
import { Content } from "../../src/tls/records";
import { SUITES } from "../../src/tls/suites";
import { vector } from "../../src/tls/wire";
import { plainRecord, TlsPeer } from "../rig/tls-peer";
import { Pair } from "./tls-pair";

type Case = [name: string, alert: AlertName, act: (pair: Pair, peer: TlsPeer) => unknown];

const withExtension =
  (type: number, body?: Buffer) =>
  (pair: Pair, { hello }: TlsPeer) => {
    if (body) hello.extensions.set(type, body);
    else hello.extensions.delete(type);
    pair.greeted();
  };
const withField =
  (fields: object) =>
  (pair: Pair, { hello }: TlsPeer) => {
    Object.assign(hello, fields);
    pair.greeted();
  };
const shares = (...entries: [number, Buffer][]) =>
  vector(2, ...entries.map(([group, publicKey]) => encodeShare({ group, publicKey })));
const ONES = Buffer.alloc(32, 1);
const CCS = plainRecord(Content.changeCipherSpec, Buffer.of(1));
const retried = (second: (peer: TlsPeer) => void) => (pair: Pair, peer: TlsPeer) => {
  const good = peer.hello.extensions.get(Extension.keyShare);
  withExtension(Extension.keyShare, shares())(pair, peer);
  peer.hello.extensions.set(Extension.keyShare, good as Buffer);
  second(peer);
  pair.greeted();
};

const CASES: Case[] = [
  [
    "no TLS 1.3",
    "protocol_version",
    withExtension(Extension.supportedVersions, encodeNumbers(1, [0x0303])),
  ],
  ["no supported_versions", "protocol_version", withExtension(Extension.supportedVersions)],
  ["SSL 3.0", "protocol_version", withField({ version: 0x0300 })],
  ["compression", "illegal_parameter", withField({ compression: Buffer.of(1, 0) })],
  ["a long session ID", "decode_error", withField({ sessionId: Buffer.alloc(33) })],
  ["no suites", "decode_error", withField({ suites: [] })],
  ["only unknown suites", "handshake_failure", withField({ suites: [0x1304] })],
  ["no raw keys", "unsupported_certificate", withExtension(Extension.serverCertificateType)],
  ["no signature_algorithms", "missing_extension", withExtension(Extension.signatureAlgorithms)],
  ["no supported_groups", "missing_extension", withExtension(Extension.supportedGroups)],
  ["no key_share", "missing_extension", withExtension(Extension.keyShare)],
  [
    "no scheme for our key",
    "handshake_failure",
    withExtension(Extension.signatureAlgorithms, encodeNumbers(2, [0x0804])),
  ],
  [
    "a share outside its groups",
    "illegal_parameter",
    withExtension(Extension.keyShare, shares([0x17, ONES])),
  ],
  [
    "a repeated share",
    "illegal_parameter",
    withExtension(Extension.keyShare, shares([0x1d, ONES], [0x1d, ONES])),
  ],
  [
    "an X25519 share of low order",
    "illegal_parameter",
    withExtension(Extension.keyShare, shares([0x1d, Buffer.alloc(32)])),
  ],
  [
    "a pre-shared key without modes",
    "missing_extension",
    withExtension(Extension.preSharedKey, Buffer.alloc(8)),
  ],
  [
    "a point off the curve",
    "illegal_parameter",
    (pair, peer) => {
      peer.hello.extensions.set(Extension.supportedGroups, encodeNumbers(2, [0x17]));
      withExtension(Extension.keyShare, shares([0x17, Buffer.alloc(65, 4)]))(pair, peer);
    },
  ],
  [
    "a second hello without the share",
    "illegal_parameter",
    retried(({ hello }) => hello.extensions.set(Extension.keyShare, shares())),
  ],
  [
    "a second hello with another suite",
    "illegal_parameter",
    retried(({ hello }) => hello.suites.unshift(0x1301)),
  ],
  [
    "a second hello with early data",
    "illegal_parameter",
    retried(({ hello }) => hello.extensions.set(Extension.earlyData, Buffer.alloc(0))),
  ],
  ["change_cipher_spec first", "unexpected_message", (pair) => pair.feed(CCS)],
  ["data first", "unexpected_message", (pair) => pair.feed(plainRecord(Content.data, ONES))],
  [
    "an empty handshake record",
    "unexpected_message",
    (pair) => pair.feed(plainRecord(Content.handshake, Buffer.alloc(0))),
  ],
  ["a long plain record", "record_overflow", (pair) => pair.feed(Buffer.of(22, 3, 3, 0x40, 1))],
  [
    "a huge message",
    "illegal_parameter",
    (pair) => pair.feed(plainRecord(Content.handshake, Buffer.of(1, 1, 0, 1))),
  ],
  [
    "more after the hello in its record",
    "unexpected_message",
    (pair, peer) =>
      pair.feed(
        plainRecord(Content.handshake, Buffer.concat([peer.greet().subarray(5), Buffer.of(20)])),
      ),
  ],
  [
    "a wrong change_cipher_spec",
    "unexpected_message",
    (pair) => pair.greeted().feed(plainRecord(20, Buffer.of(2))),
  ],
  [
    "a flood of records without data",
    "unexpected_message",
    (pair) => pair.greeted().feed(Buffer.concat(Array(1025).fill(CCS))),
  ],
  [
    "a plain Finished",
    "unexpected_message",
    (pair, peer) => pair.greeted().feed(plainRecord(22, peer.finished as Buffer)),
  ],
  [
    "data before Finished",
    "unexpected_message",
    (pair, peer) => pair.greeted().feed(peer.data(ONES)),
  ],
  [
    "KeyUpdate before Finished",
    "unexpected_message",
    (pair, peer) => pair.greeted().feed(peer.updateKey(0)),
  ],
  [
    "a wrong Finished",
    "decrypt_error",
    (pair, peer) =>
      pair.greeted().feed(peer.finish(encodeMessage(Kind.finished, Buffer.alloc(48)))),
  ],
  [
    "a short Finished",
    "decode_error",
    (pair, peer) => pair.greeted().feed(peer.finish(encodeMessage(Kind.finished, ONES))),
  ],
  [
    "an interrupted message",
    "unexpected_message",
    (pair, peer) =>
      pair
        .greeted()
        .feed(peer.send(22, Buffer.of(20)))
        .feed(CCS),
  ],
  ["a late change_cipher_spec", "unexpected_message", (pair) => pair.established().feed(CCS)],
  [
    "a plain close_notify",
    "unexpected_message",
    (pair) => pair.established().feed(plainRecord(21, Buffer.of(1, 0))),
  ],
  ["a forged record", "bad_record_mac", (pair) => pair.established().feed(plainRecord(23, ONES))],
  [
    "a record shorter than its tag",
    "bad_record_mac",
    (pair) => pair.established().feed(plainRecord(23, Buffer.of(1))),
  ],
  [
    "a replayed record",
    "bad_record_mac",
    (pair, peer) => {
      const record = pair.established() && peer.data(ONES);
      pair.feed(record).feed(record);
    },
  ],
  [
    "a long encrypted record",
    "record_overflow",
    (pair) => pair.established().feed(Buffer.of(23, 3, 3, 0x41, 1)),
  ],
  [
    "a record that is all padding",
    "unexpected_message",
    (pair, peer) => pair.established().feed(peer.send(0, Buffer.of(0))),
  ],
  [
    "an unknown inner type",
    "unexpected_message",
    (pair, peer) => pair.established().feed(peer.send(24, ONES)),
  ],
  [
    "two alerts in a record",
    "decode_error",
    (pair, peer) => pair.established().feed(peer.send(21, Buffer.of(1, 0, 1, 0))),
  ],
  [
    "a bad KeyUpdate",
    "illegal_parameter",
    (pair, peer) => pair.established().feed(peer.updateKey(2)),
  ],
  ["renegotiation", "unexpected_message", (pair, peer) => pair.established().feed(peer.greet())],
  [
    "key updates without end",
    "unexpected_message",
    (pair, peer) => {
      pair.established();
      for (let count = 0; count < 1100; count++) pair.feed(peer.updateKey(1));
    },
  ],
];

for (const [name, alert, act] of CASES) {
  test(`${name} gets ${alert}`, () => {
    const pair = new Pair();
    act(pair, pair.peer);
    expect(pair.last?.type).toBe("failed");
    expect(pair.peer.alerts).toEqual([ALERTS[alert]]);
  });
}

test("a whole exchange works one byte at a time, for each suite and group", () => {
  for (const suite of SUITES) {
    for (const group of GROUPS) {
      const pair = new Pair(new TlsPeer(suite, group));
      const { peer } = pair;
      // A hybrid hello has more bytes than a handshake may have records.
      pair
        .feed(peer.greet(group.isHybrid ? 2 : 1), 1)
        .feed(CCS, 1)
        .feed(peer.finish(undefined, 1), 1);
      pair.feed(
        Buffer.concat([peer.data(ONES, 5, 9), peer.updateKey(1), peer.data(ONES), peer.close()]),
        1,
      );
      expect([pair.data, pair.last, peer.keyUpdates]).toEqual([
        Buffer.concat([ONES, ONES]),
        { type: "closed" },
        1,
      ]);
    }
  }
});

test("the peer's alert is named and not answered, and nothing counts after close_notify", () => {
  const refused = new Pair().greeted().feed(plainRecord(Content.alert, Buffer.of(2, 40)));
  expect([refused.last, refused.peer.alerts]).toEqual([
    { type: "failed", reason: "it sent the alert handshake_failure" },
    [],
  ]);
  const closed = new Pair().established();
  closed.feed(Buffer.concat([closed.peer.close(), closed.peer.data(ONES)]));
  expect([closed.last, closed.data.length]).toEqual([{ type: "closed" }, 0]);
});

describe("priority strings", () => {
  const names = (text: string) => {
    const { suites, groups } = parsePriority(text);
    return [...suites, ...groups].map(({ name }) => name).join(" ");
  };

  test("levels and changes apply in order", () => {
    expect(names("SECURE256")).toBe("AES-256-GCM CHACHA20-POLY1305 SECP384R1 SECP521R1");
    expect(names("secure192:+curve-x25519:!aes-256-gcm")).toBe(
      "CHACHA20-POLY1305 SECP384R1 SECP521R1 X25519",
    );
    expect(names("NONE:+VERS-TLS1.3:+AEAD:+AES-128-GCM:+GROUP-SECP256R1:+SIGN-ALL")).toBe(
      "AES-128-GCM SECP256R1",
    );
  });

  test.each([
    ["NORMAL:-VERS-ALL:+VERS-TLS1.2", "rules out TLS 1.3"],
    ["NORMAL:-CIPHER-ALL:+AES-128-CCM", "leaves no cipher"],
    ["NORMAL:-GROUP-EC-ALL", "leaves no group"],
    ["NORMAL:-SIGN-ALL:+SIGN-RSA-SHA256", "leaves no signature"],
    ["NORMAL:-MAC-ALL", "rules out AEAD"],
    ["NORMAL:+CTYPE-RAWPK:-CTYPE-ALL", "rules out raw public keys"],
    ["NORMAL:%NO_EXTENSIONS", '"%NO_EXTENSIONS" is not supported'],
    ["@SYSTEM", '"@SYSTEM" is not supported'],
    ["", "rules out TLS 1.3"],
  ])("%s is refused", (text, cause) => expect(() => parsePriority(text)).toThrow(cause));
});

test("early data is dropped, up to a bound", () => {
  const offering = () => {
    const pair = new Pair();
    pair.peer.hello.extensions.set(Extension.earlyData, Buffer.alloc(0));
    return pair.greeted().feed(plainRecord(Content.data, Buffer.alloc(9000)));
  };
  const modest = offering();
  expect(modest.feed(modest.peer.finish()).last).toEqual({ type: "established" });
  expect(offering().feed(plainRecord(Content.data, Buffer.alloc(9000))).peer.alerts).toEqual([
    ALERTS.bad_record_mac,
  ]);
});
