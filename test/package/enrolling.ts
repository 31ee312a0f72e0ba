/** A machine that has the package and nothing else, for the tests of `setup` and its kin. */
import { type Host, type Lab, SECRET } from "../rig";
import { luks } from "../rig/disks";
import type { GuestOptions } from "../rig/guest";
import { addShims, logIn } from "../rig/key-server";
import { runningMachine } from "../rig/running";

export const [A, B] = ["192.0.2.1", "192.0.2.3"];
export const SECTION = "/run/mandos-unlock-setup/section.conf";
export const UNATTENDED = ["--yes", "--passfile", "/root/passphrase"];

type Options = GuestOptions & { disks?: (string | Promise<string>)[] };

export async function newMachine(lab: Lab, options: Options = {}) {
  const disks = options.disks ?? [luks("vault", SECRET)];
  const guest = await runningMachine(lab, {
    keys: false,
    layers: ["openssh-client"],
    ...options,
    disks,
  });
  await guest.host.sh(`ip address add 192.0.2.2/24 dev eth0; ${addShims("/project/test/rig")}
    [ ! -e /lab/admin ] || { ${logIn("/lab")}; }`);
  await guest.host.write("/root/passphrase", SECRET);
  return guest;
}

export async function ran(host: Host, args: string[], input = "", env = {}) {
  const run = host.start(["mandos-unlock", ...args], { input, env });
  return { status: await run.status, log: run.log, stdout: run.stdout.toString() };
}

export const setup = (host: Host, ...args: string[]) => ran(host, ["setup", ...args]);

/** The slots in use, and what each of our tokens points to. */
export async function layout(host: Host, device = "/dev/vda") {
  const dump = await host.sh(`cryptsetup luksDump ${device}`);
  const slots = [...dump.matchAll(/^(?: +(\d+): luks2|Key Slot (\d): ENABLED)/gm)];
  const tokens = [...dump.matchAll(/^ +\d+: mandos-unlock(?:\s+Keyslot: +(\d+))?/gm)];
  return {
    slots: slots.map(([, two, one]) => Number(two ?? one)),
    tokens: tokens.map(([, slot]) => Number(slot)),
  };
}

export async function opens(host: Host, key: string | Uint8Array, device = "/dev/vda") {
  const command = ["cryptsetup", "open", "--test-passphrase", "--key-file=-", device];
  return (await host.start(command, { input: key }).status) === 0;
}

export const secretAt = (host: Host, address: string) =>
  host.start(["mandos-unlock", "--timeout=20", `--connect=${address}:9601`]).text();

/** Changes whenever anything that `setup` may write does. */
export const fingerprint = (host: Host) =>
  host.sh(`cat /dev/vd? | sha256sum
    find /boot /etc/mandos-unlock /var/lib/mandos-unlock -type f -printf '%p %i %C@\n' 2>&1 | sort`);

/** Runs a command again and again, killed one step later each time, until it ends by itself. */
export async function killedAtEveryStep(host: Host, args: string[], after: () => Promise<unknown>) {
  await host.sh(": >/root/kills");
  for (;;) {
    const run = await ran(host, args, "", { PATH: "/shims:/usr/sbin:/usr/bin" });
    if (run.status !== 137)
      return { ...run, kills: (await host.sh("cat /root/kills")).split("\n") };
    await after();
  }
}
