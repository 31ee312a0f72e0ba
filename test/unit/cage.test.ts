import { expect, spyOn, test } from "bun:test";
import { FrameReader } from "../../src/channel/frames";
import { allowedCalls } from "../../src/linux/allowed-calls";
import { compileFilter } from "../../src/linux/seccomp";
import { Outbox } from "../../src/supervisor/outbox";
import { Line } from "../../src/worker/mandos/line";

const [AMD64, ARM64, I386] = [0xc000003e, 0xc00000b7, 0x40000003];
const [ALLOW, EPERM, ENOSYS] = [0x7fff0000, 0x50001, 0x50026];

/** Runs the filter as the kernel would, which shows what it does on the other architecture too. */
function verdict(filter: Buffer, architecture: number, number: number, ...args: number[]) {
  const data = [number, architecture, 0, 0, ...args.flatMap((arg) => [arg, 0])];
  for (let at = 0, value = 0; ; at += 8) {
    const [code, operand] = [filter.readUInt16LE(at), filter.readUInt32LE(at + 4)];
    if (code === 0x06) return operand;
    if (code === 0x20) value = data[operand / 4] ?? 0;
    if (code === 0x54) value = (value & operand) >>> 0;
    if (code === 0x15) at += 8 * filter[at + (value === operand ? 2 : 3)];
  }
}

test.each([
  ["amd64", AMD64, { clone: 56, socket: 41, tgkill: 234 }],
  ["arm64", ARM64, { clone: 220, socket: 198, tgkill: 131 }],
])("on %s an unlisted call gets ENOSYS, and none kills", (_, architecture, calls) => {
  const rules = allowedCalls(77);
  const filter = compileFilter(rules, architecture === ARM64);
  const listed = rules.map(({ numbers }) => numbers[architecture === ARM64 ? 1 : 0]);
  for (let number = 0; number < 1024; number++) {
    expect(listed.includes(number) ? [ALLOW, EPERM] : [ENOSYS]).toContain(
      verdict(filter, architecture, number),
    );
    expect(verdict(filter, I386, number)).toBe(ENOSYS);
    expect(verdict(filter, architecture, number | 0x40000000)).toBe(ENOSYS);
  }
  const THREAD = 0x3d0f00;
  for (const [wanted, number, ...args] of [
    [ALLOW, calls.clone, THREAD],
    [EPERM, calls.clone, THREAD | 0x10000000],
    [EPERM, calls.clone, THREAD & ~0x10000],
    [ALLOW, calls.socket, 10, 0x80801, 0],
    [ALLOW, calls.socket, 2, 2, 17],
    [EPERM, calls.socket, 2, 1, 132],
    [EPERM, calls.socket, 10, 3, 0],
    [EPERM, calls.socket, 16, 2, 0],
    [ALLOW, calls.tgkill, 77],
    [EPERM, calls.tgkill, 78],
  ])
    expect([number, args, verdict(filter, architecture, number, ...args)]).toEqual([
      number,
      args,
      wanted,
    ]);
});

test("a worker that reads late gets the latest of each order", async () => {
  const drained = Promise.withResolvers<number>();
  const frames = new FrameReader();
  const written: unknown[] = [];
  const outbox = new Outbox({
    write: (bytes) => written.push(frames.push(bytes as Buffer)[0].message),
    flush: () => drained.promise,
  });
  for (let count = 1; count <= 100_001; count++) outbox.post({ type: "want", wanted: count < 9 });
  outbox.post({ type: "ping" });
  drained.resolve(0);
  await new Promise(setImmediate);
  expect(written).toEqual([
    { type: "want", wanted: true },
    { type: "want", wanted: false },
    { type: "ping" },
  ]);
});

test("suspects are last in line, behind those whose blob was of no use", async () => {
  const at = (port: number) => ({ address: "fe80::1", link: 2, port });
  const line = new Line([
    { ...at(1), strikes: 2 },
    { ...at(2), strikes: 1 },
  ]);
  const order: number[] = [];
  const take = (port: number) => line.take(at(port), async () => order.push(port) < 0);
  await take(3);
  await Promise.all([1, 2, 3, 4, 5].map(take));
  expect(order).toEqual([3, 4, 5, 3, 2, 1]);
});

test("a suspect waits 3 s, and four times as long after each further strike", () => {
  const now = spyOn(performance, "now").mockReturnValue(0);
  const suspects = [0, 1, 2, 3].map((strikes) => ({
    address: "::1",
    link: 0,
    port: strikes,
    strikes,
  }));
  const line = new Line(suspects);
  const setbacks = suspects.map((one) => line.setbackMs(one));
  now.mockRestore();
  expect(setbacks).toEqual([0, 3000, 12_000, 48_000]);
});
