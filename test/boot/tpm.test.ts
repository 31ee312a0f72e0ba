/** Keys sealed to swtpm, under a real kernel's drivers. */
import type { Lab } from "../rig";
import { DRACUT_PACKAGES } from "../rig/guest";
import type { Machine } from "../rig/machine";
import { until } from "../rig/process";
import { sealedGuest, Tpm } from "../rig/tpm";
import { bootTest, expect, PROMPT, ROOT_CRYPTTAB, SECRET } from "./rig";

const DRACUT = {
  suite: "trixie" as const,
  layers: [DRACUT_PACKAGES],
  crypttab: "root /dev/disk/by-label/vault none luks,x-initrd.attach",
  dracut: "--install /etc/crypttab --omit 'network systemd-networkd network-manager'",
};
const DRACUT_PROMPT = "Please enter passphrase for disk";
const ANOTHER = "this is another TPM, or it has been cleared; once the machine is up";

const isShut = async (machine: Machine) =>
  !/^0+$/m.test(await machine.sh("cat /sys/class/tpm/tpm0/pcr-sha256/15"));

async function unlocks(machine: Machine) {
  await machine.reachesRoot();
  expect([machine.unlocked, machine.said, await machine.leftovers()]).toEqual([["root"], [], ""]);
}

/** Our one line comes, and typing works. */
async function asks(machine: Machine, line: string, prompt = PROMPT) {
  await machine.sees(line);
  if (!machine.log.includes(prompt)) await machine.sees(prompt);
  machine.type(SECRET);
  await machine.reachesRoot();
  expect([machine.unlocked, machine.said.length]).toEqual([[], 1]);
}

async function prepared(lab: Lab, ...args: [settings: string, options?: object]) {
  const [sealed, server] = await Promise.all([
    sealedGuest(lab, ...args),
    lab.server({ secret: SECRET }),
  ]);
  return { ...sealed, server };
}

bootTest(
  "long: tpm: it unlocks over TIS and CRB, and asks with another TPM, none or a hung one",
  async (lab) => {
    const { guest, tpm, server } = await prepared(lab, "tpm = yes");
    for (const kind of ["tis", "crb"] as const) {
      const machine = await guest.boot({ qemu: await tpm.chip(kind) });
      await unlocks(machine);
      expect(await isShut(machine)).toBe(false);
      await machine.stop();
    }
    const other = await Tpm.create(lab);
    await asks(await guest.boot({ qemu: await other.chip() }), ANOTHER);
    await asks(await guest.boot(), "there is no TPM 2.0 at /dev/tpmrm0; enable it");

    const machine = await guest.boot({ qemu: await tpm.chip(), append: "break=premount" });
    await machine.sees("(initramfs)");
    tpm.process?.kill("SIGSTOP");
    try {
      machine.type("exit");
      await machine.sees("the TPM has not unsealed the keys after 10 s");
      machine.type(SECRET);
      await machine.sees("REAL ROOT");
    } finally {
      // nsenter stops along with its child.
      tpm.process?.child.kill("SIGKILL");
    }
    expect(server.served).toBe(2);
  },
);

bootTest(
  "long: tpm: PCR 7 binds the keys, and every way out of the image shuts the TPM",
  async (lab) => {
    const { guest, tpm } = await prepared(lab, "tpm = yes\ntpm-pcrs = 7");
    let machine = await guest.boot({ qemu: await tpm.chip("crb") });
    await unlocks(machine);
    expect(await isShut(machine)).toBe(true);
    await machine.stop();

    // Before the agent has started, and after.
    for (const stage of ["modules", "mount"]) {
      machine = await guest.boot({ qemu: await tpm.chip(), append: `break=${stage}` });
      await machine.sees("(initramfs)");
      expect(await machine.sh("pidof mandos-unlock || echo none")).toBe("none");
      expect(await machine.sh("mandos-unlock || echo $?")).toMatch(/PCR 15 is not zero.*\n3$/);
      await machine.stop();
    }

    machine = await guest.boot({ qemu: await tpm.chip(), append: "mandos=off" });
    await machine.sees(PROMPT);
    machine.type(SECRET);
    await machine.reachesRoot();
    expect(await isShut(machine)).toBe(true);
    await machine.stop();

    await tpm.attach(guest.host);
    await tpm.extend(7);
    await guest.build();
    machine = await guest.boot({ qemu: await tpm.chip() });
    await asks(machine, "PCR 7 changed");
    expect(await isShut(machine)).toBe(true);
  },
);

bootTest("tpm: the keyscript unseals, and the scripts shut the TPM after it", async (lab) => {
  const crypttab = `${ROOT_CRYPTTAB},keyscript=/usr/sbin/mandos-unlock`;
  const { guest, tpm } = await prepared(lab, "tpm-pcrs = 7\nagent = no", { crypttab });
  const machine = await guest.boot({ qemu: await tpm.chip() });
  await unlocks(machine);
  expect(await isShut(machine)).toBe(true);
  await machine.stop();
  await asks(await guest.boot({ qemu: await (await Tpm.create(lab)).chip() }), ANOTHER);
});

bootTest("tpm: dracut unseals, shuts the TPM, and asks with another", async (lab) => {
  // On a busy host the NIC's driver comes late, which is not what this is about.
  const { guest, tpm } = await prepared(lab, "tpm-pcrs = 7\ndelay = 60", DRACUT);
  let machine = await guest.boot({ qemu: await tpm.chip("crb") });
  await unlocks(machine);
  expect(await isShut(machine)).toBe(true);
  await machine.stop();

  // Before the agent has started, and after.
  for (const stage of ["pre-trigger", "pre-mount"]) {
    const append = `rd.break=${stage} SYSTEMD_SULOGIN_FORCE=1`;
    machine = await guest.boot({ qemu: await tpm.chip(), append });
    await machine.sees("Press Enter");
    // sulogin drops what is typed just after its prompt.
    await until("the rescue shell", () => {
      machine.type("");
      return machine.sees("# ", 3000).catch(() => false);
    });
    expect(await machine.sh("ls -l /proc/*/exe 2>/dev/null | grep -c mandos || true")).toMatch(
      /(^|\D)0$/,
    );
    expect(await isShut(machine)).toBe(true);
    await machine.stop();
  }
  await asks(
    await guest.boot({ qemu: await (await Tpm.create(lab)).chip() }),
    ANOTHER,
    DRACUT_PROMPT,
  );
});
