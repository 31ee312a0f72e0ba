/** The steps that `setup` takes, one by one, in a running guest that boots through GRUB. */
import { findBoot } from "../../src/admin/check/loaders/find";
import { labTest } from "../rig";
import { ENCRYPTED, INSTALLED_PROMPT, installedDisk, ROOT_OPTION, SLOW_MS } from "../rig/installed";
import { KERNEL_OPTIONS, Machine } from "../rig/machine";
import { PROJECT } from "../rig/paths";
import { SETTINGS } from "../rig/running";
import { DEB, expect, SECRET } from "./rig";

const MINUTES = 40;
/** Writes all that tells what boots to the second disk, as a tar file. */
const EXPORT_BOOT = [
  "mkdir -p /tmp/proc/self",
  "cat /proc/cmdline >/tmp/proc/cmdline",
  "cat /proc/self/mountinfo >/tmp/proc/self/mountinfo",
  "tar -cf /dev/vdb -C /tmp proc -C / etc/fstab dev/disk boot/grub/grub.cfg boot/grub/grubenv $(cd /; echo boot/vmlinuz-*)",
  "sync /dev/vdb",
].join(" && ");

labTest(
  "long: a system as Debian installs it takes the package and reboots through GRUB",
  async (lab) => {
    const exchange = `${lab.directory}/exchange`;
    await Bun.$`tar -cf ${exchange} -C ${PROJECT} ${DEB.replace("/project/", "")}; truncate -s +32M ${exchange}`;
    const machine = await Machine.powerOn(lab, {
      disks: [installedDisk(), { path: exchange, keep: true }],
    });
    await machine.sees("GNU GRUB");
    await machine.sees(INSTALLED_PROMPT);
    machine.type(SECRET);
    await machine.reachesRoot();
    expect(await machine.sh("ip -color=never -o address")).toContain("192.0.2.2/24");

    await machine.sh("cd /root && tar -xf /dev/vdb && dpkg -i dist/*.deb", SLOW_MS);
    await machine.sh("mandos-unlock keygen");
    const section = await machine.sh(
      `printf %s '${SECRET}' | mandos-unlock enroll --device ${ENCRYPTED} --passfile - 2>enroll.log`,
    );
    const server = await lab.server({ clients: [section] });
    const nic = await machine.sh("ls /sys/class/net | grep ^en");
    await machine.sh(`echo 'vlan = vlan7 ${nic} 7' >>${SETTINGS}; update-initramfs -u`, SLOW_MS);

    const copy = `${lab.directory}/copy`;
    await machine.sh(EXPORT_BOOT);
    await Bun.$`mkdir ${copy}; tar -xf ${exchange} -C ${copy}`;
    const version = await machine.sh("uname -r");
    const { loader, entries, doubts } = findBoot(copy);
    expect({ loader, doubts }).toEqual({ loader: "GRUB", doubts: [] });
    expect(entries.map(({ isNext }) => isNext)).toEqual([true, false, false]);
    expect(entries[0]).toEqual({
      title: "Debian GNU/Linux",
      source: `${copy}/boot/grub/grub.cfg`,
      kernel: `${copy}/boot/vmlinuz-${version}`,
      version,
      images: [{ path: `${copy}/boot/initrd.img-${version}`, offset: 0, length: undefined }],
      options: `${ROOT_OPTION} ro ${KERNEL_OPTIONS}`,
      isNext: true,
    });
    expect(await machine.sh("cat /proc/cmdline")).toBe(
      `BOOT_IMAGE=/vmlinuz-${version} ${entries[0].options}`,
    );

    const check = () => machine.sh("mandos-unlock check; echo status $?", SLOW_MS);
    expect(await check()).toEndWith("status 0");
    await machine.sh("sed -i.good '/^\\slinux\\s/s/$/ mandos=off/' /boot/grub/grub.cfg");
    const switchedOff = await check();
    await machine.sh("mv /boot/grub/grub.cfg.good /boot/grub/grub.cfg");

    const served = server.served;
    machine.type("systemctl reboot");
    await machine.sees("GNU GRUB");
    await machine.reachesRoot();
    expect(server.served).toBeGreaterThan(served);
    expect(await machine.sh("cat /proc/swaps")).toContain("/dev/dm-");

    expect(switchedOff).toContain("mandos=off");
    expect(switchedOff).toEndWith("status 1");

    // Only a real kernel has bonds and VLANs. The boot builds VLAN 7 on the bare NIC, and no other.
    await server.stop();
    await lab.server({ clients: [section], lan: "tagged" });
    await machine.sh(
      `echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad; ip link set ${nic} down && ip link add name both up type bond mode active-backup && ip link set ${nic} master both`,
    );
    for (const [id, ending] of [
      ["7", /ok +server \S+%vlan7 port 9601: served.*status 0$/s],
      ["8", /FAILED +server: no server seen.*status 1$/s],
    ] as const) {
      const trunk = await lab.host();
      await lab.plug(trunk, "eth1", { lan: "tagged" });
      await trunk.start(["python3", "/project/test/rig/trunk.py", id]).sees("listening");
      await machine.sh(`ip link add link both name lan${id} up type vlan id ${id}`);
      expect(await machine.sh("mandos-unlock discover --timeout 5")).toContain(`lan${id}`);
      expect(await check()).toMatch(ending);
      await trunk.stop();
    }
  },
  MINUTES,
);
