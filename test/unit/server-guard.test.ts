import { expect, test } from "bun:test";
import { PROJECT } from "../rig/paths";

test("no library ends the server, by exiting, throwing or leaving a promise", async () => {
  const script = `
    import { exit, guardProcess } from "${PROJECT}/src/server/guard";
    let attempts = 0;
    guardProcess(() => attempts++);
    setTimeout(() => process.exit(1));
    setTimeout(() => { throw new Error("thrown"); });
    setTimeout(() => Promise.reject(new Error("left")));
    setTimeout(() => setImmediate(() => exit(40 + attempts)), 1);`;
  const child = Bun.spawn([process.execPath, "-e", script], { stderr: "pipe" });
  expect(await child.stderr.text()).toMatch(/tried to end the server.*thrown.*left/s);
  expect(await child.exited).toBe(41);
});
