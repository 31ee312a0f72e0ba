/** A person can still type the passphrase, whatever goes wrong. */
import { boot, bootTest, dropbear, expect, Guest, PROMPT, ROOT_CRYPTTAB, SECRET } from "./rig";

const instead = (script: string) => {
  const hook = "/etc/initramfs-tools/hooks/sabotage";
  return `printf '#!/bin/sh\\n[ "$1" != prereqs ] || exit 0\\ncd $DESTDIR/usr/sbin; %s\\n' '${script}' >${hook}; chmod +x ${hook}`;
};
const CRASHING = instead(
  'printf "#!/bin/sh\\nip link set eth0 up; kill -SEGV \\$\\$" >mandos-unlock',
);
const KEYSCRIPT = {
  crypttab: `${ROOT_CRYPTTAB},keyscript=/usr/sbin/mandos-unlock`,
  settings: "agent = no",
};

const TROUBLES = {
  "no server": [{}, /no server seen on ens\d/],
  "no NIC": [{ nics: [] }, /no link: there is no network interface/],
  "a CPU without SSE4.2": [{ cpu: "qemu64" }, /this CPU lacks SSE4.2.*type the passphrase/],
  "a missing binary": [
    { setup: instead("rm mandos-unlock") },
    /mandos-unlock is missing; type the passphrase/,
  ],
  "a crashing binary": [
    { setup: CRASHING, append: "net.ifnames=0" },
    /crashed with status 139; type the passphrase/,
  ],
  "a crashing keyscript": [
    { ...KEYSCRIPT, setup: CRASHING, append: "net.ifnames=0" },
    /crashed with status 139/,
  ],
} as const;
for (const [trouble, [options, line]] of Object.entries(TROUBLES)) {
  bootTest(`typing at the console boots with ${trouble}, after one line`, async (lab) => {
    const machine = await boot(lab, options as object);
    await machine.sees(new RegExp(`${line.source}[^]*${PROMPT}`));
    expect(machine.log).not.toMatch(new RegExp(`${PROMPT}: mandos-unlock`));
    machine.type(SECRET);
    await machine.reachesRoot();
    expect(machine.said).toEqual([expect.stringMatching(line)]);
    expect(await machine.leftovers()).toBe("");
  });
}

bootTest("typing boots past a binary that hangs and ignores SIGTERM", async (lab) => {
  const setup = instead('printf "#!/bin/sh\\ntrap : TERM; kill -STOP \\$\\$" >mandos-unlock');
  const machine = await boot(lab, { setup });
  await machine.sees(PROMPT);
  machine.type(SECRET);
  await machine.reachesRoot();
  expect(await machine.leftovers()).toBe("");
});

bootTest("mandos=off asks no server", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const machine = await boot(lab, { append: "mandos=debug,off" });
  await machine.sees(PROMPT);
  machine.type(SECRET);
  await machine.reachesRoot();
  expect([server.served, machine.said]).toEqual([0, []]);
});

bootTest("with no keys the hook warns, and the image boots as before", async (lab) => {
  const guest = await Guest.create(lab, { keys: false });
  expect(await guest.build()).toContain("warning: there are no keys in /etc/mandos-unlock/keys");
  expect(await guest.host.sh("lsinitramfs /boot/initrd.img-*")).not.toContain("sbin/mandos-unlock");
  const machine = await guest.boot();
  await machine.sees(PROMPT);
  machine.type(SECRET);
  await machine.reachesRoot();
  expect(machine.said).toEqual([]);
});

bootTest(
  "cryptroot-unlock over dropbear works beside the agent, after a stale secret",
  async (lab) => {
    await lab.server({ secret: "stale" });
    const { ssh, ...options } = await dropbear(lab);
    const machine = await boot(lab, { ...options, layers: ["dropbear-initramfs"] });
    await machine.sees("root rejected the secret");
    ssh(["cryptroot-unlock"], SECRET);
    await machine.reachesRoot();
    expect(machine.log).not.toContain("cryptsetup failed");
    expect(await machine.sh("ps | grep -c '[m]andos' || true")).toBe("0");
  },
);

for (const winner of ["the server", "a person"]) {
  bootTest(`Plymouth's prompt works beside the agent, and ${winner} wins`, async (lab) => {
    const server = await lab.serverHost();
    const machine = await boot(lab, { layers: ["plymouth"], append: "splash" });
    await machine.sees(PROMPT);
    if (winner === "a person") machine.console.type(`${SECRET}\r`);
    else await server.start({ clients: [lab.section(SECRET)] });
    await machine.reachesRoot();
    expect(server.served).toBe(winner === "a person" ? 0 : 1);
  });
}
