import { expect, spyOn, test } from "bun:test";
import { Answerer } from "../../src/agent/answerer";
import { Wallet } from "../../src/agent/wallet";
import * as log from "../../src/base/log";

/** Which of a volume's questions we answer, when it rejects every answer. */
async function answered(tries: number, isContested: boolean) {
  const wallet = new Wallet(() => {});
  wallet.add({ label: "server" }, Buffer.from("key"));
  const answerer = new Answerer(wallet, undefined);
  const volume = { name: "root", test: async () => ({ verdict: "opens" as const }) };
  const list: number[] = [];
  for (let tried = 0; tried < tries; tried++) {
    const answer = async () => void list.push(tried);
    const prompt = { id: `${tried}`, series: "root", volume, tried, tries, isContested, answer };
    await answerer.serve({ ...prompt, isOpen: () => true }, new AbortController().signal);
  }
  return list;
}

test("beside Clevis's own boot script we answer once more, but never with the last try", async () => {
  const say = spyOn(log, "say").mockReturnValue();
  try {
    expect(await answered(5, false)).toEqual([0]);
    expect(await answered(5, true)).toEqual([0, 1]);
    expect(await answered(2, true)).toEqual([0]);
  } finally {
    say.mockRestore();
  }
});
