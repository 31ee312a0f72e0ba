/** Our server behind a real sshd, as `setup --to` needs it. */
import { Ours } from "../server/ours";
import type { Lab } from "./lab";

/** Shell that lets root log in with the key in `directory`. */
export const logIn = (directory: string) => `mkdir -p /root/.ssh
  install -m 600 ${directory}/admin /root/.ssh/id_ed25519
  printf 'StrictHostKeyChecking no\\nLogLevel ERROR\\n' >/root/.ssh/config`;

/** Shell that makes /shims, where each step's program is the killer in `directory`. */
export const addShims = (directory: string) => `mkdir -p /shims
  for name in cryptsetup ssh update-initramfs; do cp ${directory}/killer.sh /shims/$name; done`;

/** The admin's key is then /lab/admin. */
export async function sshHost(lab: Lab, address: string) {
  const layers = ["openssh-server,sudo"];
  const host = await lab.host({ up: true, addresses: [`${address}/24`], layers });
  await host.sh(`flock /lab sh -c '[ -e /lab/admin ] || ssh-keygen -q -t ed25519 -N "" -f /lab/admin'
    mkdir -p /run/sshd /root/.ssh; cp /lab/admin.pub /root/.ssh/authorized_keys; /usr/sbin/sshd`);
  return host;
}

export async function keyServer(lab: Lab, address: string, checker = "checker = true") {
  const ours = new Ours(lab, await sshHost(lab, address));
  await ours.host.sh("cp /project/dist/mandos-unlock-server /usr/sbin");
  await ours.host.write(
    "/etc/mandos/mandos.conf",
    `[DEFAULT]\nuse_dbus = no\nservicename = at ${address.replaceAll(".", "-")}\n`,
  );
  await ours.configureWith(checker);
  return ours.start();
}
