/** What a blob costs the compiled worker: processor time and peak memory, as the kernel counts. */
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { chacha20 } from "@noble/ciphers/chacha.js";
import fc from "fast-check";
import { loadPgpKeys, type PgpKeys } from "../../src/keys/pgp-key";
import { MAX_BLOB_LENGTH, MAX_SECRET_LENGTH } from "../../src/openpgp/limits";
import { childrenOf, expect, type Lab, loneLabTest, QUICK, SECRET } from "../rig";
import type { Keys } from "../rig/keys";
import { type Misbehaviour, rogueServer } from "../rig/rogue";
import {
  bzip2,
  compressed,
  EMPTY_DEFLATE_BLOCKS,
  encrypted,
  falseSignature,
  join,
  literal,
  MIB,
  packet,
  repeated,
  sessionKeyPacket,
  signature,
  subpacket,
  u32,
  undecryptable,
} from "../unit/messages";

/** Leaves room for the headers of the smallest parts. */
const FULL = MAX_BLOB_LENGTH - 2 ** 16;
const TICKS_PER_SECOND = 100;

type Maker = (keys: PgpKeys, length: number) => Buffer | Promise<Buffer>;

const pgpKeys = (keys: Keys) =>
  loadPgpKeys(
    { path: "", bytes: keys.file("pubkey.txt") },
    { path: "", bytes: keys.file("seckey.txt") },
  );

const emptySubpackets = (length: number) =>
  packet(2, join([6, 0, 27, 10], u32(length), Buffer.alloc(length)));
const noise = (length: number) => literal(randomBytes(Math.min(length, MAX_SECRET_LENGTH)), "b", 9);
const signedBy = (body: Buffer) => join(packet(2, body), literal(Buffer.from("x")));
const padded = (layer: Buffer, length: number) =>
  join(layer, packet(21, Buffer.alloc(Math.max(length - layer.length, 0))));

/** Layers of about `length` bytes. Each can stand alone, or in encryption or compression. */
const LAYERS: Record<string, Maker> = {
  "empty subpackets": (_, length) => join(emptySubpackets(length), noise(1)),
  "small subpackets": (_, length) => signedBy(falseSignature(repeated(Buffer.of(1, 27), length))),
  "one long list of cipher suites": (_, length) =>
    signedBy(falseSignature(subpacket(39, Buffer.alloc(length)))),
  "signatures in signatures": (_, length) => {
    let body = falseSignature(Buffer.alloc(0));
    while (body.length < Math.min(length, 2 ** 17)) body = falseSignature(subpacket(32, body));
    return signedBy(body);
  },
  "marker packets": (_, length) => repeated(Buffer.from("\xca\x03PGP", "latin1"), length),
  "parts of one byte": (_, length) => join([0xcb], repeated(Buffer.of(224, 98), length), [0]),
  "no stated length": (_, length) => join([0x8b], emptySubpackets(length)),
  "a key packet": (_, length) => packet(6, Buffer.alloc(length, 4)),
  "a user attribute": (_, length) => packet(17, Buffer.alloc(length)),
  "Argon2 with 2 GiB": (_, length) =>
    padded(packet(3, join([4, 9, 4], Buffer.alloc(16), [255, 4, 21])), length),
  "long numbers": (keys, length) => {
    const head = join([3], keys.secretPackets[0].getKeyID().write(), [1]);
    return repeated(packet(1, join(head, Buffer.alloc(Math.min(length, 2 ** 17), 0xff))), length);
  },
  "empty deflate blocks": (_, length) =>
    packet(8, join([1], repeated(EMPTY_DEFLATE_BLOCKS, length))),
  "empty stored blocks": (_, length) =>
    packet(8, join([1], repeated(Buffer.of(0, 0, 0, 255, 255), length))),
  "a deflate bomb": (_, length) => compressed(2, literal(Buffer.alloc(length * 2))),
  "tiny bzip2 streams": (_, length) => packet(8, join([3], repeated(bzip2(Buffer.of(1)), length))),
  "a bzip2 bomb": (_, length) => packet(8, join([3], repeated(bzip2(Buffer.alloc(MIB)), length))),
  "bzip2 of noise": (_, length) =>
    packet(8, join([3], repeated(bzip2(randomBytes(Math.min(length, 890_000))), length))),
  "bzip2 of a pattern": (_, length) =>
    packet(8, join([3], repeated(bzip2(repeated(randomBytes(999), 890_000)), length))),
  "nested compression": (_, length) => compressed(1, compressed(1, noise(length / 8))),
  "padding around compression": (_, length) => padded(compressed(1, noise(length), 9), length),
  "line ends under five signatures": async (keys, length) => {
    const text = Buffer.alloc(Math.min(length, MAX_SECRET_LENGTH), "\n");
    const one = await signature(keys, Buffer.of(0), 1);
    return join(...Array(5).fill(one), literal(text, "t", 9));
  },
  "SHA3 under three signatures": async (keys, length) =>
    join(...Array(3).fill(await signature(keys, Buffer.of(0), 0, 14)), noise(length)),
};

const armour = (body: string) =>
  Buffer.from(`-----BEGIN PGP MESSAGE-----\n${body}\n-----END PGP MESSAGE-----\n`);
const decoys = async (keys: PgpKeys, count: number, mode?: number) =>
  join(
    ...Array(count).fill(await sessionKeyPacket(keys, randomBytes(32), { isHidden: true, mode })),
  );

/** Whole blobs. Those with a length of their own are as long as the budget lets through. */
const BLOBS: Record<string, Maker> = {
  "empty subpackets, from a stranger": (_, length) => emptySubpackets(length),
  "armour of empty lines": (_, length) =>
    join(armour("\r".repeat(MIB - 99)), Buffer.alloc(length - MIB)),
  "armour of headers": () => armour("a:\n".repeat(MIB / 3 - 99)),
  "armour without an end": (_, length) => Buffer.alloc(length, "-----BEGIN A-----\n"),
  "hidden recipients": async (keys, length) =>
    join(await decoys(keys, 100), await undecryptable(keys, length - 2 ** 15, { power: 9 })),
  "AES-192": (keys) => undecryptable(keys, 1 * MIB, { cipher: 8 }),
  Blowfish: (keys, length) => undecryptable(keys, length, { cipher: 4 }),
  "3DES": (keys) => undecryptable(keys, 0.5 * MIB, { cipher: 2 }),
  CAST5: (keys) => undecryptable(keys, 1.25 * MIB, { cipher: 3 }),
  Twofish: (keys) => undecryptable(keys, 0.8 * MIB, { cipher: 10 }),
  OCB: (keys) => undecryptable(keys, 7_000_000, { mode: 2, chunkByte: 16 }),
  "OCB in tiny chunks": (keys) => encrypted(keys, noise(1_050_000), { mode: 2, chunkByte: 0 }),
  "EAX in tiny chunks": (keys) => encrypted(keys, noise(660_000), { mode: 1, chunkByte: 0 }),
  "GCM in tiny chunks": (keys) => encrypted(keys, noise(1_950_000), { mode: 3, chunkByte: 0 }),
  "GCM in too many chunks": (keys, length) =>
    undecryptable(keys, length / 2, { mode: 3, chunkByte: 0 }),
  "EAX in one chunk, after decoys": async (keys, length) => {
    const envelope = { mode: 1, chunkByte: 20, power: 9, isHidden: true };
    const inner = padded(compressed(1, noise(length)), 8.9 * MIB);
    return join(await decoys(keys, 2, 1), await encrypted(keys, inner, envelope));
  },
  "too much EAX": (keys, length) => undecryptable(keys, length, { mode: 1, chunkByte: 20 }),
  "GCM in large chunks": (keys, length) =>
    encrypted(keys, compressed(1, noise(length)), { mode: 3, chunkByte: 16 }),
};

function costOf(worker: number) {
  const times = readFileSync(`/proc/${worker}/stat`, "utf8").split(") ")[1].split(" ");
  const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${worker}/status`, "utf8"));
  return {
    seconds: (Number(times[11]) + Number(times[12])) / TICKS_PER_SECOND,
    megabytes: Math.round((Number(peak?.[1]) * 1024) / 1e6),
  };
}

/** What `slowness` takes on a core of an AMD EPYC that nothing else uses. */
const YARDSTICK_MS = 37;

/** The bound is for such a core. A slower one, or one that another guest shares, gets more time. */
function slowness() {
  const data = new Uint8Array(16 * MIB);
  const times = Array.from({ length: 7 }, () => {
    const start = process.cpuUsage();
    chacha20(new Uint8Array(32), new Uint8Array(12), data, data);
    return process.cpuUsage(start).user / 1000;
  });
  return Math.max(1, times.toSorted((a, b) => a - b)[3] / YARDSTICK_MS);
}

/** Serves each blob to a worker of its own. No blob here has a true signature, so none is taken. */
async function meter(lab: Lab, how: Misbehaviour = "serve") {
  const keys = await lab.keys({ args: QUICK });
  const host = await lab.client({ keys, plugged: false });
  await host.sh("ip link set lo up");
  let port = 7000;
  const serve = async (blob: Buffer, rounds: number) => {
    const server = await rogueServer(host, how, ++port, blob);
    const retry = `--retry=${rounds > 1 ? 0 : 600}`;
    const run = host.unlock(["-c", `127.0.0.1:${port}`, "--require-signature", retry]);
    const [, why] = await run.sees(/(?:sent an undecryptable secret|broke off): ([^;\n]*)[;\n]/);
    await server.sees(`closed ${rounds}:`);
    const { seconds, megabytes } = costOf(childrenOf(run.pid)[0]);
    for (const process of [run, server]) process.kill();
    await host.sh(`rm /tmp/blob${port}`);
    return { seconds: seconds / rounds, megabytes, why };
  };
  const measure = async (name: string, blob: Buffer, rounds = 1) => {
    let cost = await serve(blob, rounds);
    let limit = 1;
    // A busy neighbour on the same core adds to the count, and nothing takes from it.
    for (let again = 3; again > 0 && cost.seconds >= limit; again--) {
      cost = await serve(blob, rounds);
      limit = Math.max(limit, slowness());
    }
    const { seconds, megabytes, why } = cost;
    if (process.env.SHOW_COSTS)
      console.log(`${seconds.toFixed(2)} s, ${megabytes} MB: ${name}: ${why}`);
    expect(seconds, name).toBeLessThan(limit);
    expect(megabytes, name).toBeLessThan(150);
  };
  return { keys: await pgpKeys(keys), measure };
}

loneLabTest("the worst blobs cost under 1 s of CPU and 150 MB", async (lab) => {
  const { keys, measure } = await meter(lab);
  for (const [name, make] of Object.entries(BLOBS)) await measure(name, await make(keys, FULL));
  for (const [name, make] of Object.entries(LAYERS))
    await measure(name, await encrypted(keys, await make(keys, FULL), { power: 9 }));
});

loneLabTest("a blob's way through TLS is part of its cost", async (lab) => {
  for (const how of ["crumbs", "padding"] as const)
    await (await meter(lab, how)).measure(how, Buffer.of(0));
  const { keys, measure } = await meter(lab, "chacha");
  for (const [name, length] of [
    ["armour of empty lines", FULL],
    ["armour of empty lines", 10 * MIB],
    ["OCB", 0],
    ["GCM in tiny chunks", 0],
  ] as const)
    await measure(`${name}, by ChaCha20`, await BLOBS[name](keys, length));
});

loneLabTest("memory does not pile up when a costly blob comes again and again", async (lab) => {
  const { keys, measure } = await meter(lab);
  for (const name of ["armour of empty lines", "EAX in one chunk, after decoys"])
    await measure(name, await BLOBS[name](keys, FULL), 6);
  const layer = await LAYERS["padding around compression"](keys, FULL);
  await measure("padding around compression", await encrypted(keys, layer), 6);
});

loneLabTest("any mix of layers costs under 1 s of CPU and 150 MB", async (lab) => {
  const { keys, measure } = await meter(lab);
  const mix = fc.record({
    layer: fc.constantFrom(...Object.keys(LAYERS)),
    length: fc.constantFrom(2 ** 12, 2 ** 17, MIB, 8 * MIB, 15 * MIB),
    compression: fc.constantFrom(undefined, undefined, undefined, 0, 1, 2),
    envelope: fc.constantFrom(
      undefined,
      { cipher: 7 },
      { cipher: 9, power: 9 },
      { cipher: 4, isHidden: true },
      { mode: 1, chunkByte: 16 },
      { mode: 3, chunkByte: 6, power: 13 },
    ),
    decoyCount: fc.constantFrom(0, 0, 3, 31),
  });
  const property = fc.asyncProperty(mix, async (choice) => {
    const { layer, length, compression, envelope, decoyCount } = choice;
    let blob = await LAYERS[layer](keys, length);
    if (compression !== undefined) blob = compressed(compression, blob);
    if (envelope) blob = await encrypted(keys, blob, envelope);
    await measure(
      JSON.stringify(choice),
      join(await decoys(keys, decoyCount, envelope?.mode), blob),
    );
  });
  await fc.assert(property, {
    seed: Number(process.env.FUZZ_SEED ?? 1),
    numRuns: Number(process.env.FUZZ_RUNS ?? 16),
    endOnFailure: true,
  });
});

loneLabTest("a true server beside costly blobs still unlocks", async (lab) => {
  const keys = await lab.keys({ args: QUICK });
  const pgp = await pgpKeys(keys);
  const [server, rogue] = [await lab.serverHost(), await lab.host({ up: true })];
  const slow = await encrypted(pgp, await LAYERS["empty deflate blocks"](pgp, 4 * MIB));
  await rogueServer(rogue, "serve", 7001, emptySubpackets(FULL));
  await rogueServer(rogue, "serve", 7002, slow);
  const address = `${await rogue.linkLocal()}%eth0`;
  const servers = [`${address}:7001`, `${address}:7002`, await server.address()];
  const host = await lab.client({ keys, up: true });
  const run = host.unlock([...servers.flatMap((one) => ["--server", one]), "--retry=1"]);
  await run.sees(/(sent an undecryptable secret[\s\S]*){2}/);
  await server.start({ clients: [keys.section(SECRET)], announce: false });
  expect(await run.text()).toBe(SECRET);
});
