import { expect, test } from "bun:test";
import fc from "fast-check";
import { Fault } from "../../src/base/errors";
import { ShareBox } from "../../src/supervisor/share-box";
import { keyFor } from "../../src/volumes/bundle";
import { deal, decodeShares, encodeShares } from "../../src/volumes/shares";
import { bytes, edited, edits, property } from "./property";

const SECRET = Buffer.from("the true secret");
const FORMAT_1 = [
  "bWFuZG9zLXVubG9jay1idW5kbGUgc2hhcmUgMQoAAABtAgIynoYNv73VwiKORqPio/IPWuz8efr+wdtNxH8f9MR0jEji52vXLUCFtfAFQokTTUKvTFv9R6hym5hG9D5OFpuXObWRyq2XDBLJC1rPh6lEdTKhQxcC99HYESsg7oh8HPTDeHoLprV1YJVKKMHaO4cEVuYDwFcC+biPNDUBUedS8Sx6RFayocBejS+WWA==",
  "bWFuZG9zLXVubG9jay1idW5kbGUgc2hhcmUgMQoAAABtAgIynoYNv73VwiKORqPio/IPWuz8efr+wdtNxH8f9MR0jEji52vXLUCFtfAFQokTTUKvTFv9R6hym5hG9D5OFpuXObWRyq2XDBLJC1rPh6lEdTKhQxcC99HYESsg7oh8HPTDeHoLprV1YJVKKAwWrhe/gPtmbFLRgtD19lfCQp9/YvlsX2Xu9rC4d1IXtA==",
];
const dealt = async (secret: Buffer, threshold: number, count: number) =>
  (await deal(secret, threshold, count)).map((share) => encodeShares([share]));

function newBox() {
  const [secrets, lines] = [[] as Buffer[], [] as string[]];
  const box = new ShareBox(
    (_, line) => lines.push(line),
    (_, secret) => secrets.push(secret),
  );
  return { secrets, lines, add: (label: string, share: Buffer) => box.add({ label }, share) };
}

property(
  "the secret comes with the Tth different share, in any order",
  [bytes(200), fc.integer({ min: 2, max: 6 }), fc.nat(3), fc.array(fc.nat(), { maxLength: 20 })],
  async (secret, threshold, spare, order) => {
    const shares = await dealt(secret, threshold, threshold + spare);
    const [{ add, secrets }, seen] = [newBox(), new Set<number>()];
    for (const [step, pick] of order.entries()) {
      seen.add(pick % shares.length);
      await add(`${step}`, shares[pick % shares.length]);
      expect(secrets.pop()).toEqual(seen.size >= threshold ? secret : undefined);
    }
  },
);

property(
  "changed shares give no wrong secret, and block no true set",
  [fc.array(edits, { maxLength: 6 })],
  async (changes) => {
    const shares = await dealt(SECRET, 2, 3);
    const { add, secrets } = newBox();
    await add("first", shares[0]);
    // The same change to two shares can make a whole set of its own.
    for (const change of changes)
      for (const share of shares.slice(1)) await add("forger", edited(share, change));
    await add("second", shares[1]);
    expect([...new Set(secrets.map(String))]).toEqual([String(SECRET)]);
  },
);

property("any bytes are shares, or get a reason", [bytes(400), edits], async (noise, change) => {
  const [share] = await dealt(SECRET, 2, 2);
  for (const input of [
    noise,
    Buffer.concat([share.subarray(0, 29), noise]),
    edited(share, change),
  ]) {
    let shares: ReturnType<typeof decodeShares>;
    try {
      shares = decodeShares(input);
    } catch (error) {
      expect(error).toBeInstanceOf(Fault);
      continue;
    }
    expect(encodeShares(shares)).toEqual(input);
  }
});

test("255 of 255 work", async () => {
  const { add, secrets } = newBox();
  for (const [index, share] of (await dealt(SECRET, 255, 255)).entries())
    await add(`${index}`, share);
  expect(secrets).toEqual([SECRET]);
}, 60_000);

test("a server that sends ever new sets pushes out only its own", async () => {
  const [first, second] = await dealt(SECRET, 2, 2);
  const [early, late] = await dealt(Buffer.from("flooded"), 2, 2);
  const { add, secrets } = newBox();
  await add("first", first);
  await add("flood", early);
  for (let count = 0; count < 1100; count++) await add("flood", (await dealt(SECRET, 2, 2))[0]);
  await add("flood", late);
  await add("second", second);
  expect(secrets).toEqual([SECRET]);
}, 60_000);

test("the older set serves until the newer is whole", async () => {
  const [older, newer] = [
    await deal(Buffer.from("old"), 2, 3),
    await deal(Buffer.from("new"), 2, 3),
  ];
  const { add, secrets } = newBox();
  await add("a", encodeShares([newer[0], older[0]]));
  await add("c", encodeShares([older[2]]));
  await add("b", encodeShares([newer[1], older[1]]));
  expect(secrets.map(String)).toEqual(["old", "new"]);
});

test("a share is no key to code that knows only bundles, and a later format is named", async () => {
  const [share] = await dealt(SECRET, 2, 2);
  expect(() => keyFor(share, "root")).toThrow("newer format");
  expect(() => decodeShares(Buffer.from("mandos-unlock-bundle share 2\n"))).toThrow("newer format");
});

test("format 1 opens", async () => {
  const { add, secrets } = newBox();
  for (const share of FORMAT_1) await add(share, Buffer.from(share, "base64"));
  expect(secrets).toEqual([SECRET]);
});
