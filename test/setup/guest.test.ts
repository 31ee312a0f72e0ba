/** The README's whole path in a running guest, with a kill at every step and real reboots. */
import { expect, labTest, SECRET } from "../rig";
import { DEB } from "../rig/guest";
import { ENCRYPTED, INSTALLED_PROMPT, installedDisk, SLOW_MS } from "../rig/installed";
import { addShims, keyServer, logIn } from "../rig/key-server";
import { Machine } from "../rig/machine";
import { PROJECT } from "../rig/paths";

const MINUTES = 60;
const SERVER = "192.0.2.1";

labTest(
  "on Debian 13 with GRUB, LUKS2 and LVM: setup, a rotation and unenroll",
  async (lab) => {
    const server = await keyServer(lab, SERVER);
    const exchange = `${lab.directory}/exchange`;
    await Bun.$`tar -cf ${exchange} -C ${lab.directory} admin -C ${PROJECT} ${DEB.replace("/project/", "")} -C test/rig killer.sh`;
    const machine = await Machine.powerOn(lab, { disks: [installedDisk(), exchange] });
    const sh = (script: string) => machine.sh(script.replace(/\n\s*/g, "; "), SLOW_MS);
    const typeToBoot = async () => {
      await machine.sees(INSTALLED_PROMPT);
      machine.type(SECRET);
      await machine.reachesRoot();
    };
    const reboot = async () => {
      machine.type("systemctl reboot");
      await machine.sees("GNU GRUB");
    };
    const slots = async () =>
      (await sh(`cryptsetup luksDump ${ENCRYPTED}`)).match(/(?<=^ +)\d+: (luks2|mandos-unlock)/gm);
    const KILLED = "PATH=/shims:$PATH mandos-unlock";
    /** Returns the steps at which it was killed. */
    const untilItEnds = async (args: string) => {
      await sh(
        `while ${KILLED} ${args} -F /root/passphrase; status=$?; [ $status = 137 ]; do :; done; [ $status = 0 ]`,
      );
      return (await sh("cat /root/kills; rm /root/kills")).split("\n");
    };

    await typeToBoot();
    expect(await sh("cd /root && tar -xf /dev/vdb && dpkg -i dist/*.deb")).not.toContain(
      "update-initramfs",
    );
    await sh(`${logIn("/root")}; ${addShims("/root")}; printf %s '${SECRET}' >/root/passphrase`);
    for (const [wrong, right] of [
      ["/dev/vda", ENCRYPTED],
      ["/dev/debian-vg/root", ENCRYPTED],
    ])
      expect(await sh(`! mandos-unlock status --device ${wrong}`)).toContain(
        `did you mean --device ${right}?`,
      );

    expect(await untilItEnds(`setup --yes --to root@${SERVER}`)).toHaveLength(10);
    await reboot();
    await machine.reachesRoot();
    expect(machine.unlocked).toEqual(["vda5_crypt"]);
    expect(await sh("journalctl -b -o cat -t mandos-unlock")).toMatch(
      /^unlocked vda5_crypt with .* s$/,
    );
    expect(await sh("mandos-unlock status")).toMatch(
      /vda5_crypt on \/dev\/vda5, LUKS2: slot 1 is ours\n.*holds the current.*\nlast boot +unlocked vda5_crypt with/,
    );

    // A power cut with a slot whose key no server has.
    await sh(
      `cd /root; for step in before after; do ${KILLED} setup --rotate --yes; done; sync; cd /; true`,
    );
    await machine.monitor("system_reset");
    await machine.sees("GNU GRUB");
    await machine.reachesRoot();
    expect(await untilItEnds("setup --rotate --yes")).toHaveLength(12);
    expect(await slots()).toEqual(["0: luks2", "3: luks2", "1: mandos-unlock"]);
    await reboot();
    await machine.reachesRoot();
    expect(machine.unlocked).toHaveLength(3);
    expect((await server.listed("debian")).enabled).toBe(true);

    expect(await untilItEnds("unenroll")).toHaveLength(4);
    expect(await slots()).toEqual(["0: luks2"]);
    await reboot();
    await machine.sees("vda5_crypt rejected the secret");
    await typeToBoot();
    expect(await sh("mandos-unlock status")).toContain("no server's secret was used");

    await sh(
      "rm /usr/sbin/policy-rc.d; systemctl unmask timers.target; systemctl enable --now mandos-unlock-check.timer mandos-unlock-disks.path",
    );
    expect(await sh("systemctl --no-pager list-timers --all")).toContain("mandos-unlock-check");
    await sh("dpkg --no-triggers --purge mandos-unlock");
    expect(
      await sh(
        "systemctl --no-pager list-timers --all; systemctl --no-pager list-units --all; ls /var/lib /var/lib/systemd/timers",
      ),
    ).not.toContain("mandos");
  },
  MINUTES,
);
