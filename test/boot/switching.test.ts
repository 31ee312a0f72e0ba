/** From Debian's mandos-client to us, with no change on the server. */
import { bootTest, DEB, expect, Guest, SECRET } from "./rig";

const THEIRS = { layers: ["mandos-client"], install: false };

bootTest("long: switching: install theirs, boot, install ours, purge theirs, boot", async (lab) => {
  // Only the hook's link and the option that names the server can lead to it.
  const server = await lab.server({ secret: SECRET, announce: false });
  const guest = await Guest.create(lab, THEIRS);
  const { host } = guest;
  await host.install(await lab.keys(), "/etc/keys/mandos");
  await host.sh(
    `echo '--options-for=mandos-client:--connect=${await server.host.linkLocal()}:9601,--interface=uplink' >>/etc/mandos/plugin-runner.conf`,
  );
  await host.write(
    "/etc/mandos/network-hooks.d/rename",
    `#!/bin/sh
    case $1 in
      start) ip link set eth0 name uplink ;;
      stop) ip link set uplink down; ip link set uplink name eth0 ;;
      files) echo /bin/ip ;;
    esac`,
    "755",
  );
  const before = await guest.boot({ append: "net.ifnames=0" });
  await before.reachesRoot();
  await before.stop();

  expect(await host.start(["dpkg", "--no-triggers", "-i", DEB]).status).not.toBe(0);
  await host.sh(
    `sed -i s/=yes/=no/ /etc/initramfs-tools/update-initramfs.conf; apt-get -qqy install ${DEB}
    # The way round a fault in Debian 12's purge script, from docs/switching.md.
    sed -i 's/update-initramfs -k all -u/& >\\&2/' /var/lib/dpkg/info/mandos-client.postrm
    dpkg --purge mandos-client`,
  );
  expect(await host.sh("ls /etc/keys/mandos /etc/mandos/*.conf 2>/dev/null || true")).not.toMatch(
    /seckey|runner/,
  );
  await guest.build();
  const after = await guest.boot({ append: "net.ifnames=0" });
  await after.reachesRoot();
  expect(server.served).toBe(2);
  expect(await after.leftovers()).toBe("");
});

bootTest(
  "switching: the user's own plugin unlocks, with its options, helper and user",
  async (lab) => {
    const guest = await Guest.create(lab);
    await guest.host.write(
      "/etc/mandos/plugin-runner.conf",
      "--options-for=own:correct,horse --env-for=own:THIRD=battery\r\n--disable=off\r\n",
    );
    await guest.host.write("/etc/mandos/plugin-helpers/last", "#!/bin/sh\necho staple", "700");
    for (const [name, script] of Object.entries({
      own: '[ "$(id -u)" = 65534 ] && printf %s "$* $THIRD $($MANDOSPLUGINHELPERDIR/last)"',
      wrong: "printf nonsense",
      idle: "sleep 999",
      off: "echo disabled plugin ran >&2",
    })) {
      await guest.host.write(`/etc/mandos/plugins.d/${name}`, `#!/bin/sh\n${script}`, "700");
    }
    const machine = await guest.boot();
    await machine.reachesRoot();
    expect(machine.log).not.toMatch(/cryptsetup failed|disabled plugin ran/);
    expect(await machine.sh("ps | grep -c '[s]leep' || true")).toBe("0");
  },
);
