/** Two of three servers, for the agent and for the keyscript. */
import { sharesOf } from "../rig/shares";
import { boot, bootTest, expect, ROOT_CRYPTTAB, SECRET } from "./rig";

const KEYSCRIPT = {
  crypttab: `${ROOT_CRYPTTAB},keyscript=/usr/sbin/mandos-unlock`,
  settings: "agent = no",
};

for (const [name, options] of Object.entries({ agent: {}, keyscript: KEYSCRIPT })) {
  bootTest(`shares: the ${name} waits with one, and unlocks with the second`, async (lab) => {
    const [first, , third] = await sharesOf(lab, await lab.host({ plugged: false }), SECRET);
    const early = await lab.server({ clients: [third] });
    const machine = await boot(lab, options);
    await machine.sees("have 1 of 2 shares");
    await early.stop();
    await lab.server({ clients: [first] });
    await machine.sees(/unlocked root with the secret from \S+ port 9601 and \S+ port 9601 after/);
    await machine.reachesRoot();
    expect(await machine.leftovers()).toBe("");
  });
}
