import { expect, test } from "bun:test";
import { Wallet } from "../../src/agent/wallet";

/** The first byte of each secret that the wallet still tries on a volume. */
async function heldAfter(count: number, length: number) {
  const wallet = new Wallet(() => {});
  for (let index = 0; index < count; index++)
    wallet.add({ label: `${index}` }, Buffer.alloc(length, index));
  const tried: number[] = [];
  const reject = async (key: Buffer) => {
    tried.push(key[0]);
    return { verdict: "rejected" as const };
  };
  const terms = { volume: { name: "root", test: reject }, tried: 0, tries: 3 };
  await wallet.keyFor(terms, new AbortController().signal);
  return tried;
}

test("the wallet holds 16 secrets and 16 MiB, and keeps the latest", async () => {
  expect(await heldAfter(20, 8)).toEqual(Array.from({ length: 16 }, (_, index) => index + 4));
  expect(await heldAfter(5, 2 ** 23)).toEqual([3, 4]);
});

test("a secret for one volume is tried on no other, and is never pushed out", async () => {
  const wallet = new Wallet(() => {});
  for (let index = 0; index < 40; index++) {
    wallet.add({ label: "Tang", volume: `disk${index}` }, Buffer.from("the same for all"));
    wallet.add({ label: "stranger" }, Buffer.alloc(8, index));
  }
  const keyFor = async (name: string) => {
    const test = async (key: Buffer) =>
      ({ verdict: key.length > 8 ? "opens" : "rejected" }) as const;
    return wallet.keyFor(
      { volume: { name, test }, tried: 0, tries: 3 },
      new AbortController().signal,
    );
  };
  for (const name of ["disk0", "disk39"]) expect((await keyFor(name))?.source.volume).toBe(name);
  expect(await keyFor("other")).toBeUndefined();
});
