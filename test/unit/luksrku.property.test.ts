/** luksrku's database, handshake, records and kernel options. */
import { expect, test } from "bun:test";
import fc from "fast-check";
import { Fault } from "../../src/base/errors";
import { parseDatabase } from "../../src/keys/luksrku";
import { parseHost } from "../../src/linux/address";
import { parseSettings } from "../../src/settings/file";
import { parseKernelOptions, withKernelOptions } from "../../src/settings/kernel";
import { resolve } from "../../src/settings/table";
import { X25519 } from "../../src/tls/groups";
import {
  Extension,
  encodeExtensions,
  encodeMessage,
  encodeServerHello,
  encodeShare,
  Kind,
  LEGACY_VERSION,
  parseClientHello,
  TLS13,
} from "../../src/tls/messages";
import { PskClient } from "../../src/tls/psk-client";
import { Content, RecordWriter } from "../../src/tls/records";
import { handshakeSecrets } from "../../src/tls/schedule";
import { CHACHA20 } from "../../src/tls/suites";
import { uint } from "../../src/tls/wire";
import { passphrasesIn } from "../../src/worker/luksrku/exchange";
import {
  DATA,
  databaseOf,
  HOST_UUID,
  PSK,
  passphraseOf,
  plainDatabase,
  ROOT,
  recordsOf,
  sealDatabase,
} from "../rig/luksrku";
import { bytes, edited, edits, property } from "./property";

const volumes = fc.array(
  fc.record({ name: fc.stringMatching(/^[\w -]{1,63}$/), uuid: fc.uuid(), discard: fc.boolean() }),
  { minLength: 1, maxLength: 8 },
);

property(
  "a database of either version is read whole",
  [volumes, fc.constantFrom(2, 3)],
  (list, version) => {
    expect(parseDatabase(databaseOf(list, { version }))).toEqual({
      hostUuid: HOST_UUID,
      hostName: "vault",
      psk: PSK,
      volumes: list.map(({ name, uuid, discard }) => ({
        name,
        uuid,
        allowsDiscards: discard && version === 3,
      })),
    });
  },
);

property("version 3 is also read without its time-out", [volumes], (list) => {
  const plain = plainDatabase(list);
  const early = Buffer.concat([plain.subarray(0, 128), plain.subarray(132)]);
  expect(parseDatabase(sealDatabase(early))).toEqual(parseDatabase(databaseOf(list)));
});

const GOOD = databaseOf([ROOT, DATA]);

property("a damaged database is refused with a cause", [edits, bytes(1200)], (changes, noise) => {
  for (const file of [edited(GOOD, changes), noise])
    if (!file.equals(GOOD)) expect(() => parseDatabase(file)).toThrow(Fault);
});

property("whatever a database holds, it is read within bounds or refused", [edits], (changes) => {
  const near = changes.map(
    ([kind, at, value]) => [kind, at % 140, value] as [string, number, number],
  );
  const result = Promise.try(() =>
    parseDatabase(sealDatabase(edited(plainDatabase([ROOT]), near))),
  );
  return result.then(
    (database) => expect(database.volumes.length).toBeWithin(1, 9),
    (error) => expect(error).toBeInstanceOf(Fault),
  );
});

property(
  "only whole records for our volumes give passphrases",
  [fc.nat(144), bytes(48, 48)],
  (length, other) => {
    const data = Buffer.concat([recordsOf([DATA]), other, recordsOf([ROOT])]).subarray(0, length);
    const listed = [ROOT, DATA].map((one) => ({ ...one, allowsDiscards: false }));
    const whole = [...(length >= 48 ? [DATA] : []), ...(length === 144 ? [ROOT] : [])];
    expect([...passphrasesIn(data, { volumes: listed })].map(String)).toEqual(
      whole.map((one) => `${one.uuid},${passphraseOf(one)}`),
    );
  },
);

const KEY = Buffer.from(PSK, "hex");

/** A client, and all that a server with this key would send it. */
function handshake(key: Buffer | undefined, leftOut?: number) {
  const client = new PskClient({ identity: HOST_UUID, key: KEY });
  const hello = client.takeOutput().subarray(5);
  const offer = parseClientHello(hello.subarray(4)).extensions.get(Extension.keyShare) as Buffer;
  const { publicKey, secret } = X25519.respond(offer.subarray(6));
  const extensions = new Map<number, Buffer>([
    [Extension.supportedVersions, uint(2, TLS13)],
    [Extension.keyShare, encodeShare({ group: X25519.id, publicKey })],
    [Extension.preSharedKey, uint(2, 0)],
  ]);
  extensions.delete(leftOut ?? -1);
  const fields = {
    version: LEGACY_VERSION,
    random: Buffer.alloc(32, 1),
    sessionId: Buffer.alloc(0),
  };
  const transcript = [hello];
  const writer = new RecordWriter();
  const send = (message: Buffer) => {
    transcript.push(message);
    writer.write(Content.handshake, message);
  };
  send(encodeServerHello({ ...fields, suite: CHACHA20.id, compression: 0, extensions }));
  const secrets = handshakeSecrets(CHACHA20, secret, transcript, key);
  writer.use(secrets.server);
  send(encodeMessage(Kind.encryptedExtensions, encodeExtensions(new Map())));
  send(encodeMessage(Kind.finished, secrets.server.finished(transcript)));
  writer.use(secrets.application(transcript).server);
  writer.write(Content.data, Buffer.from("keys"));
  return { client, flight: writer.take() };
}

test("a server without the pre-shared key, or without a key exchange, is refused", () => {
  const eventsOf = ({ client, flight }: ReturnType<typeof handshake>) =>
    client.receive(flight).map(({ type }) => type);
  expect(eventsOf(handshake(KEY))).toEqual(["established", "data"]);
  for (const wrong of [
    handshake(Buffer.alloc(32, 9)),
    handshake(undefined),
    handshake(undefined, Extension.preSharedKey),
    handshake(KEY, Extension.keyShare),
  ])
    expect(eventsOf(wrong)).toEqual(["failed"]);
});

property(
  "no change on the wire makes the PSK client throw, or take other data",
  [edits, fc.nat(250)],
  (changes, cut) => {
    const { client, flight } = handshake(KEY);
    const wire = edited(flight, changes);
    const events = [
      ...client.receive(wire.subarray(0, cut)),
      ...client.receive(wire.subarray(cut)),
    ];
    expect(JSON.stringify(events)).not.toContain("internal error");
    for (const event of events) if (event.type === "data") expect(`${event.bytes}`).toBe("keys");
  },
);

test("luksrku's kernel options count only where it is set up", () => {
  const apply = (settings: string, line: string) =>
    resolve(withKernelOptions(parseSettings(settings, ""), parseKernelOptions(line)));
  const own = "luksrku = /db\nluksrku-server = own";
  expect(apply(own, "luksrku=timeout=90,host=keys.example,verbose=2")).toMatchObject({
    luksrku: { servers: [{ host: "keys.example", port: 23170 }], timeout: 90, isOff: false },
    debug: true,
  });
  expect(apply(own, "luksrku=off,verbose=0")).toMatchObject({
    luksrku: { servers: [{ host: "own" }], isOff: true },
    debug: false,
  });
  expect(apply("", "luksrku=off,verbose=1")).toEqual(apply("", ""));
  expect(parseKernelOptions("luksrku=host=,timeout=x,what,off").problems).toHaveLength(3);
});

property(
  "no kernel option makes the parser throw",
  [fc.array(fc.oneof(fc.string(), fc.constantFrom("host=", "timeout=", "verbose", ",")))],
  (parts) => {
    const options = parseKernelOptions(`luksrku=${parts.join("")}`);
    expect(
      resolve(withKernelOptions(parseSettings("luksrku = /db", ""), options)).luksrku?.path,
    ).toBe("/db");
  },
);

test.each([
  ["keys", { host: "keys", port: 7 }],
  [" 192.0.2.1:8 ", { host: "192.0.2.1", port: 8 }],
  ["2001:db8::1", { host: "2001:db8::1", port: 7 }],
  ["[2001:db8::1]", { host: "2001:db8::1", port: 7 }],
  ["[fe80::1%eth0]:8", { host: "fe80::1", port: 8, zone: "eth0" }],
])("a host with or without a port: %s", (text, server) =>
  expect(parseHost(text, 7)).toEqual(server),
);
