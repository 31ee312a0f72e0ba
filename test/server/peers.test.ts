/** Who gets nothing, and what bad peers can cost us. */
import { expect, labTest, SECRET } from "../rig";
import { fleetSections } from "./fleet";
import { absent, BUN, enrolled, Ours, PORT, quickKeys } from "./ours";

labTest("a wrong signature, a wrong Finished and a replay get nothing", async (lab) => {
  const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
  const refused = { secretBytes: 0, ending: "it sent the alert decrypt_error" };
  expect(await ours.peer("wrong-signature")).toEqual(refused);
  await ours.process.sees("its signature is wrong");
  expect((await ours.peer("wrong-finished")).secretBytes).toBe(0);
  await ours.process.sees("its Finished message is wrong");
  expect(ours.process.log).not.toContain("sending the secret");
  // The same script gets the secret when it is honest, and that exchange is what it replays.
  const { secretBytes, replayed } = await ours.peer("replay");
  expect(secretBytes).toBeGreaterThan(500);
  // A hello, of which 1216 bytes are the hybrid key share, and an alert.
  expect(replayed.received).toBeLessThan(1216 + 250);
  await ours.process.sees("failed its integrity check");
  expect(ours.process.log.split("sending the secret")).toHaveLength(2);
});

labTest("unknown and disabled clients get a handshake and nothing else", async (lab) => {
  const ours = await Ours.run(lab, [absent("other")], "--no-zeroconf");
  const nothing = { secretBytes: 0, ending: "closed" };
  const unknown = await ours.ask();
  await ours.process.sees(`key ID ${(await quickKeys(lab)).keyId.toLowerCase()}`);
  expect(await ours.peer("honest")).toEqual(nothing);
  await ours.reload(enrolled(lab, "enabled = no"));
  const disabled = await ours.ask();
  await ours.process.sees("refused client at ::1: it is disabled");
  expect(await ours.peer("honest")).toEqual(nothing);
  expect(unknown.stdout.length + disabled.stdout.length).toBe(0);
});

labTest("the version line and the handshake are limited in size and time", async (lab) => {
  const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
  const complaints = {
    "long-line": "its version line is longer than 256 bytes",
    "wrong-version": "it does not speak version 1",
    "large-handshake": "it sent more than 16 KiB",
    silent: "it sent no version line in 10 seconds",
    slow: "it did not finish the handshake in 30 seconds",
  };
  await Promise.all(Object.keys(complaints).map((behaviour) => ours.peer(behaviour)));
  expect(await (await ours.ask()).text()).toBe(SECRET);
  for (const complaint of Object.values(complaints)) expect(ours.process.log).toContain(complaint);
});

labTest("a true client is served while 1,000 connections idle", async (lab) => {
  const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
  const idle = await ours.startPeer("idle", "1000");
  await idle.sees("all connected");
  expect(await (await ours.ask()).text()).toBe(SECRET);
  idle.type("\n");
  // It was served before the last of them ran into their time limit.
  expect(JSON.parse(await idle.text()).open).toBeGreaterThanOrEqual(500);
});

labTest(
  "an address over its limit loses its oldest connections, and floods no log",
  async (lab) => {
    const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
    const idle = await ours.startPeer("idle", "1500");
    await idle.sees("all connected");
    await ours.process.sees("too many connections are open");
    expect((await ours.peer("honest")).secretBytes).toBeGreaterThan(500);
    idle.type("\n");
    expect(JSON.parse(await idle.text()).open).toBeLessThanOrEqual(1024);
    await ours.process.sees(/\d+ more connections failed or were turned away/);
  },
);

labTest(
  "1,000 clients that ask at once each get their own secret at the first try",
  async (lab) => {
    const ours = await Ours.run(lab, [fleetSections(1000)], "--no-zeroconf");
    const crowd = ours.host.start([
      BUN,
      "/project/test/server/crowd.ts",
      `${PORT}`,
      "1000",
      "1000",
    ]);
    crowd.type("\n");
    expect(JSON.parse(await crowd.text())).toMatchObject({ served: 1000, retries: 0 });
  },
);
