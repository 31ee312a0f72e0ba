import { labTest, SECRET, until } from "../rig";
import { FAST_KDF } from "../rig/disks";
import { makeDisks } from "../rig/guest";
import type { Lab } from "../rig/lab";
import type { Machine } from "../rig/machine";

export { expect, SECRET, until } from "../rig";
export { emptyDisk, FAST_KDF, luks, plainRoot, swapDisk } from "../rig/disks";
export { boot, DEB, Guest, makeDisks, ROOT_CRYPTTAB } from "../rig/guest";

export const PROMPT = "Please unlock disk root";

/** The limit allows for making the pools, in a boot of their own. */
export function bootTest(name: string, work: (lab: Lab) => Promise<void>) {
  labTest(name, work, name.includes("zfs") ? 40 : 15);
}

export const LVM = { layers: ["lvm2,mdadm"] };

/** Shell that makes `device` a LUKS volume that SECRET opens, and opens it as `label`. */
export const encrypt = (device: string, label: string) => `
  printf %s '${SECRET}' | cryptsetup luksFormat -q ${FAST_KDF} --label ${label} ${device} -
  printf %s '${SECRET}' | cryptsetup open --key-file - ${device} ${label}`;

export async function lvmOnLuks() {
  const script = `${encrypt("/dev/vdb", "pv")}
    lvm vgcreate vg /dev/mapper/pv; lvm lvcreate -n root -L 32M vg; dd if=/dev/vda of=/dev/mapper/vg-root bs=1M`;
  return (await makeDisks(LVM, 1, script))[0];
}

/** A host that may log in to a guest's dropbear, and the guest's side of that. */
export async function dropbear(lab: Lab) {
  const admin = await lab.host({ up: true, addresses: ["192.0.2.9/24"] });
  const key = await admin.sh(
    `flock /shared sh -c '[ -e /shared/ssh ] || ssh-keygen -q -t ed25519 -N "" -C admin -f /shared/ssh'; cat /shared/ssh.pub`,
  );
  const login = [
    "ssh",
    "-i",
    "/shared/ssh",
    "-o",
    "StrictHostKeyChecking=no",
    "-o",
    "ConnectionAttempts=120",
    "root@192.0.2.2",
  ];
  return {
    setup: `echo '${key}' >/etc/dropbear/initramfs/authorized_keys`,
    append: "net.ifnames=0 ip=192.0.2.2:::255.255.255.0::eth0:off",
    ssh: (args: string[], input?: string) => admin.start([...login, ...args], { input }),
  };
}

/** With mandos=debug: 7 questions that back off and 17 one-shot ones take at least two minutes. */
export function twoMinutesOfAsking(machine: Machine) {
  return until("25 questions", () => machine.log.split(": asked ").length > 26, 400_000);
}
