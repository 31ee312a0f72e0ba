/** docs/install.md, with our own server. */
import { readFileSync } from "node:fs";
import { keyServer, logIn } from "../rig/key-server";
import { PROJECT } from "../rig/paths";
import { ROOT_OPTION, setKernelOptions } from "../rig/running";
import { bootTest, DEB, expect, Guest, luks, SECRET } from "./rig";

const GUIDE = readFileSync(`${PROJECT}/docs/install.md`, "utf8");

bootTest("long: the install guide leads from a clean system to an unattended boot", async (lab) => {
  const guest = await Guest.create(lab, {
    install: false,
    layers: ["openssh-client"],
    allModules: true,
    crypttab: "root /dev/sda3 none luks,initramfs",
  });
  const { host } = guest;
  await lab.plug(host, "eth0", { up: true, addresses: ["192.0.2.2/24"] });
  await keyServer(lab, "192.0.2.1");
  await Bun.$`cp ${await luks("vault", SECRET)} ${lab.directory}/disk`;
  await host.sh(
    `cp /lab/disk /dev/sda3; cp ${DEB} /root; sed -i s/=no/=yes/ /etc/initramfs-tools/update-initramfs.conf`,
  );
  const follow = (command: string) => {
    expect(GUIDE).toContain(`    ${command}`);
    return host.start(["script", "-qec", `cd /root; ${command}`, "/dev/null"]);
  };
  await follow("apt install ./mandos-unlock_*_amd64.deb").bytes();
  await host.sh(`${logIn("/lab")}; echo 192.0.2.1 keys >>/etc/hosts`);
  await setKernelOptions(host, ROOT_OPTION);
  const enrolling = follow("mandos-unlock setup --to root@keys");
  await enrolling.sees("Go on?");
  enrolling.type("y\n");
  await enrolling.sees("Passphrase for root");
  enrolling.type(`${SECRET}\n`);
  expect(await enrolling.text()).toMatch(/volume root: .* opens it/);

  await host.sh("cp /dev/sda3 /lab/disk");
  const machine = await guest.boot({
    disks: [`${lab.directory}/disk`],
    append: "cryptopts=target=root,source=/dev/vda,luks",
  });
  await machine.reachesRoot();
  expect(machine.said).toEqual([]);
});
