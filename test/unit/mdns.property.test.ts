import { expect, test } from "bun:test";
import { type Answer, decode, encode } from "dns-packet";
import fc from "fast-check";
import { canonicalAddress, isNeighbourly, MDNS_IPV6 } from "../../src/linux/address";
import { AnswerReader, type Reading, SERVICE_TYPE } from "../../src/worker/discovery/answers";
import { POOL_SIZE, Pool, SENDER_SHARE, TURN_MS } from "../../src/worker/discovery/pool";
import { Querier } from "../../src/worker/discovery/querier";
import { orderAddresses } from "../../src/worker/sample";
import { bytes, edited, edits, property } from "./property";

const records = (name: string, port: number, address: string): Answer[] => [
  { type: "PTR", name: SERVICE_TYPE, ttl: 120, data: `${name}.${SERVICE_TYPE}` },
  { type: "SRV", name: `${name}.${SERVICE_TYPE}`, ttl: 120, data: { port, target: "Host.local" } },
  { type: "AAAA", name: "host.LOCAL", ttl: 120, data: address },
];
const response = (answers: Answer[], additionals: Answer[] = []) =>
  encode({ type: "response", answers, additionals });

/** A querier over a socket in memory. */
function listener(send: (bytes: Buffer) => void = () => {}) {
  const answers = new AnswerReader(true);
  const readings: Reading[] = [];
  const log: string[] = [];
  let wake = () => {};
  const querier = new Querier(
    MDNS_IPV6,
    { send, close: () => log.push("closed") },
    {
      response: (packet) => readings.push(answers.read(packet)),
      overrun: () => log.push("overrun"),
      debug(line) {
        log.push(line);
        wake();
      },
    },
  );
  return {
    querier,
    log,
    read(packet: Buffer, port = MDNS_IPV6.port): Reading {
      querier.receive(packet, { address: "fe80::1", port });
      return readings.pop() ?? { services: [], questions: [] };
    },
    /** Settles with the line that tells how it went. */
    ask: (id: number, name: string) =>
      new Promise((resolve) => {
        wake = () => resolve(log.at(-1));
        querier.ask(id, [{ type: "PTR", name }]);
      }),
  };
}

const names = fc.stringMatching(/^[\w #-]{1,30}$/);
const ports = fc.integer({ min: 1, max: 65535 });
const linkLocals = fc.integer({ min: 1, max: 0xffff }).map((last) => `fe80::${last.toString(16)}`);

property(
  "a service is found wherever its records stand",
  [names, ports, linkLocals, fc.shuffledSubarray([0, 1, 2], { minLength: 3 }), fc.nat(3)],
  (name, port, address, order, split) => {
    const all = order.map((index) => records(name, port, address)[index]);
    const { services, questions } = listener().read(
      response(all.slice(0, split), all.slice(split)),
    );
    expect([services, questions]).toEqual([[{ name, port, addresses: [address], ttl: 120 }], []]);
  },
);

property(
  "records that come one by one are asked for",
  [names, ports, linkLocals],
  (name, port, address) => {
    const reader = listener();
    const [pointer, service, host] = records(name, port, address).map((record) =>
      reader.read(response([record])),
    );
    expect(pointer.questions).toEqual([{ type: "SRV", name: `${name}.${SERVICE_TYPE}` }]);
    expect(service.questions).toContainEqual({ type: "AAAA", name: "Host.local" });
    expect(host.services).toEqual([{ name, port, addresses: [address], ttl: 120 }]);
  },
);

const damaged = fc.oneof(
  fc
    .tuple(names, linkLocals, edits)
    .map(([name, address, changes]) => edited(response(records(name, 9601, address)), changes)),
  bytes(200).map((tail) => Buffer.concat([Buffer.of(0, 0, 0x84, 0, 0, 0, 0, 2), tail])),
);

property(
  "damaged packets yield only what can be used",
  [fc.array(damaged, { maxLength: 8 })],
  (packets) => {
    const reader = listener();
    for (const packet of packets) {
      const { services, questions } = reader.read(packet);
      expect(() => encode({ type: "query", questions })).not.toThrow();
      for (const { port, addresses } of services) {
        expect(port).toBeWithin(1, 65536);
        for (const address of addresses)
          expect([canonicalAddress(address), isNeighbourly(address)]).toEqual([address, true]);
      }
    }
  },
);

test("goodbyes, questions and addresses that no neighbour can have are ignored", () => {
  const found = (packet: Buffer) => listener().read(packet).services;
  const good = records("a", 1, "fe80::1");
  expect(found(response(good.map((record) => ({ ...record, ttl: 0 }))))).toEqual([]);
  expect(found(encode({ type: "query", answers: good }))).toEqual([]);
  for (const address of ["::1", "::", "ff02::1", "::ffff:7f00:1"])
    expect(found(response(records("a", 1, address)))).toEqual([]);
});

test("only a plain response from port 5353, of at most 9000 bytes, is decoded", () => {
  const { read, log } = listener();
  const good = response(records("a", 1, "fe80::1"));
  const count = (packet: Buffer, port?: number) => read(packet, port).services.length;
  const flagged = (flags: number) =>
    Buffer.concat([Buffer.of(0, 0, flags >> 8, flags & 255), good.subarray(4)]);
  expect([count(good), count(good, 5354)]).toEqual([1, 0]);
  expect([9000, 9001].map((length) => count(Buffer.concat([good], length)))).toEqual([1, 0]);
  expect([0x8400, 0x0400, 0x8800, 0x8003].map((flags) => count(flagged(flags)))).toEqual([
    1, 0, 0, 0,
  ]);
  for (let length = 0; length < good.length; length++) read(good.subarray(0, length));
  expect([count(good), log]).toEqual([1, []]);
});

test("a question goes out with its ID and no flags", async () => {
  const sent: Buffer[] = [];
  const { ask } = listener((packet) => sent.push(packet));
  expect(await ask(77, SERVICE_TYPE)).toBe(`asked ff02::fb for ${SERVICE_TYPE}`);
  expect(sent.map((packet) => decode(packet))).toMatchObject([
    { id: 77, type: "query", flags: 0, questions: [{ type: "PTR", name: SERVICE_TYPE }] },
  ]);
});

test("a question that cannot be sent or encoded is reported", async () => {
  const { ask } = listener(() => {
    throw new Error("network is down");
  });
  expect(await ask(1, SERVICE_TYPE)).toBe("cannot ask ff02::fb: network is down");
  expect(await ask(1, undefined as never)).toStartWith("cannot ask ff02::fb");
});

test("a closed socket is sent nothing, since its descriptor may be another's by then", async () => {
  const sent: Buffer[] = [];
  const { querier, log } = listener((packet) => sent.push(packet));
  querier.ask(1, [{ type: "PTR", name: SERVICE_TYPE }]);
  querier.close();
  // Questions leave in the order in which they were asked.
  await listener().ask(2, SERVICE_TYPE);
  expect([sent, log]).toEqual([[], ["closed"]]);
});

property(
  "the bound on a server's addresses starves no family and no address",
  [fc.integer({ min: 1, max: 100 }), fc.integer({ min: 1, max: 100 })],
  (sixes, fours) => {
    const all = [
      ...Array.from({ length: sixes }, (_, index) => `fd00::${index}`),
      ...Array.from({ length: fours }, (_, index) => `192.0.2.${index}`),
    ];
    const left = new Set(all);
    for (let round = 0; round < 400 && left.size > 0; round++) {
      const taken = orderAddresses(all);
      expect(taken.slice(0, 2)).toEqual(["fd00::0", "192.0.2.0"]);
      expect(new Set(taken).size).toBe(Math.min(all.length, 32));
      for (const address of taken) left.delete(address);
    }
    expect([...left]).toEqual([]);
  },
);

function pool() {
  const members = new Map<string, string>();
  const owner = {
    admit: ({ key, sender }: { key: string; sender: string }) => void members.set(key, sender),
    expel: ({ key }: { key: string }) => void members.delete(key),
    progress: ({ key }: { key: string }) => (key === "true" ? 3 : 1),
  };
  return { members, pool: new Pool(owner) };
}

property(
  "a pool keeps its bounds, and a server that has come furthest",
  [fc.array(fc.tuple(fc.nat(9), fc.nat(999), fc.nat(400)), { maxLength: 300, size: "max" })],
  (offers) => {
    const { members, pool: under } = pool();
    let now = 0;
    under.offer({ key: "true", sender: "0" }, now);
    for (const [sender, key, pause] of offers) {
      now += pause;
      under.offer({ key: `${key}`, sender: `${sender}` }, now);
      if (pause > 200) under.rotate(now);
      expect(members.size).toBeLessThanOrEqual(POOL_SIZE);
      expect([...members.values()].filter((one) => one === `${sender}`).length).toBeLessThanOrEqual(
        SENDER_SHARE,
      );
    }
    expect(members.has("true")).toBe(true);
  },
);

test("one who waits for a full pool gets a turn", () => {
  const { members, pool: under } = pool();
  for (let index = 0; index < POOL_SIZE; index++)
    under.offer({ key: `${index}`, sender: `${index}` }, 0);
  expect(under.offer({ key: "true", sender: "late" }, 1)).toBe(false);
  expect(under.rotate(TURN_MS)).toBe(false);
  expect(members.has("true")).toBe(true);
});
