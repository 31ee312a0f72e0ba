/** X25519MLKEM768: what each role offers, and the shares that it must refuse. */
import { expect, test } from "bun:test";
import { ALERTS } from "../../src/tls/alert";
import { TlsClient } from "../../src/tls/client";
import { GROUPS } from "../../src/tls/groups";
import { Extension, encodeShare, readShare, required } from "../../src/tls/messages";
import { parsePriority } from "../../src/tls/priority";
import { TlsServer } from "../../src/tls/server";
import { vector } from "../../src/tls/wire";
import { TlsPeer } from "../rig/tls-peer";
import { IDENTITY, Pair } from "./tls-pair";
import { Script } from "./tls-script";

const [HYBRID] = GROUPS;
const sharesOf = ({ offer }: Script) =>
  required(offer.extensions, Extension.keyShare, (reader) => reader.list(2, readShare));

test("the hello has a hybrid share, and a classical one beside it", () => {
  const shares = sharesOf(new Script()).map(({ group, publicKey }) => [group, publicKey.length]);
  expect(shares).toEqual([
    [0x11ec, 1216],
    [0x001d, 32],
  ]);
});

test.each([
  ["NORMAL", "NORMAL", "X25519MLKEM768"],
  ["NORMAL", "NORMAL:%SERVER_PRECEDENCE", "X25519MLKEM768"],
  ["NORMAL", "NORMAL:-GROUP-X25519-MLKEM768", "X25519"],
  ["NORMAL:-group-x25519mlkem768", "NORMAL", "X25519"],
  ["NORMAL:-GROUP-X25519", "NORMAL:-GROUP-X25519MLKEM768", "SECP256R1"],
  ["NORMAL:-GROUP-ALL:+GROUP-X25519-MLKEM768", "NORMAL", "X25519MLKEM768"],
])("one round trip takes %s and %s to %s", (clients, servers, group) => {
  const client = new TlsClient(parsePriority(clients));
  const server = new TlsServer(IDENTITY, parsePriority(servers));
  server.receive(client.takeOutput());
  client.receive(server.takeOutput());
  expect([client.established, client.summary.split(", ")[1]]).toEqual([true, group]);
});

const SPOILED = {
  "cut short": (key: Buffer) => key.subarray(0, -1),
  "too long": (key: Buffer) => Buffer.concat([key, Buffer.of(0)]),
  "without its X25519 part": (key: Buffer) => key.subarray(0, -32),
  "without its ML-KEM part": (key: Buffer) => key.subarray(-32),
  "with a point of low order": (key: Buffer) => Buffer.from(key).fill(0, key.length - 32),
};
const OUT_OF_RANGE = { "with a coefficient out of range": (key: Buffer) => key.fill(0xff, 0, 3) };

test.each(Object.entries({ ...SPOILED, ...OUT_OF_RANGE }))(
  "a client's hybrid share %s is refused",
  (_, spoil) => {
    const peer = new TlsPeer(undefined, HYBRID);
    const share = encodeShare({ group: HYBRID.id, publicKey: spoil(HYBRID.generate().publicKey) });
    peer.hello.extensions.set(Extension.keyShare, vector(2, share));
    new Pair(peer).greeted();
    expect(peer.alerts).toEqual([ALERTS.illegal_parameter]);
  },
);

test.each(Object.entries(SPOILED))("a server's hybrid share %s is refused", (_, spoil) => {
  const script = new Script();
  const publicKey = spoil(HYBRID.respond(sharesOf(script)[0].publicKey).publicKey);
  script.hello({}, [Extension.keyShare, encodeShare({ group: HYBRID.id, publicKey })]);
  expect(script.alerts).toEqual([ALERTS.illegal_parameter]);
});
