/** The image hook and `check`, on a Debian system that has installed the package. */
import { expect, labTest, QUICK, SECRET } from "../rig";
import { FAST_KDF } from "../rig/disks";
import { Guest } from "../rig/guest";

const SETTINGS = "/etc/mandos-unlock/mandos-unlock.conf";
const OLD_CPU =
  "sed 's/ sse4_2//' /proc/cpuinfo >/tmp/cpu; busybox mount --bind /tmp/cpu /proc/cpuinfo";

labTest("check finds each fault of the image and the machine", async (lab) => {
  await lab.server({ secret: SECRET });
  const guest = await Guest.create(lab, {
    crypttab: "root /disk none luks,initramfs",
    setup: `truncate -s 20M /disk; printf %s '${SECRET}' | cryptsetup luksFormat -q ${FAST_KDF} /disk -`,
  });
  const { host } = guest;
  await lab.plug(host, "eth0", { up: true });
  await host.write("/etc/crypttab", "root LABEL=vault none luks,initramfs\n");
  await guest.build();
  await host.write("/etc/crypttab", "root /disk none luks,initramfs\n");
  const image = await host.sh("ls /boot/initrd.img-*");
  expect(await host.sh("mandos-unlock check")).toContain(
    `ok      initramfs ${image}: holds the current binary, keys and settings`,
  );

  const driver = (
    name: string,
  ) => `busybox mount -t tmpfs x /sys/class/net; mkdir -p /sys/class/net/eth0/device/driver /tmp/${name}
    ln -s /tmp/${name} /sys/class/net/eth0/device/driver/module`;
  const hidden = (path: string, change: string) =>
    `cp -p ${path} /tmp/copy; ${change} /tmp/copy; busybox mount --bind /tmp/copy ${path}`;
  const faults: [string, RegExp][] = [
    [
      hidden("/usr/sbin/mandos-unlock", "echo >>"),
      /does not hold the current binary -> run update-initramfs -u -k /,
    ],
    [hidden("/etc/mandos-unlock/keys/pubkey.txt", "echo >>"), /does not hold the current keys -> /],
    [hidden(SETTINGS, "echo retry=1 >>"), /does not hold the current settings -> /],
    [hidden(image, "chmod 644"), /others than root can read it -> run chown/],
    [hidden(image, "truncate -s 9M"), /cannot be read: it is .*cut short -> /],
    [hidden(image, "echo junk >"), /cannot be read: it is not an initramfs/],
    [
      hidden(image, "echo etc | cpio -o -H newc -D / 2>/dev/null >"),
      /does not hold mandos-unlock -> /,
    ],
    [
      hidden("/etc/crypttab", "echo 'data /disk none luks' >>"),
      /does not unlock data -> add the option initramfs/,
    ],
    [driver("rare_nic"), /lacks the network driver rare_nic -> /],
    [OLD_CPU, /FAILED +cpu: lacks SSE4.2 -> /],
    [
      "sed '1s/[0-9]\\+/99000/' /proc/meminfo >/tmp/m; busybox mount --bind /tmp/m /proc/meminfo",
      /FAILED +memory: only 97 MiB, and the boot needs/,
    ],
    [
      "echo mandos=off >/tmp/c; busybox mount --bind /tmp/c /proc/cmdline",
      /FAILED +settings: the kernel was started with mandos=off/,
    ],
    [
      "cp -a /boot /tmp/b; busybox mount -t tmpfs -o size=$(($(du -sm /boot | cut -f1) + 5))m x /boot; cp -a /tmp/b/* /boot",
      /FAILED +boot-space: only . MiB free/,
    ],
    [
      "cp -a /boot /tmp/c.d; touch /tmp/c.d/vmlinuz-9.9; busybox mount --bind /tmp/c.d /boot",
      /kernel 9.9: cannot be read: it does not exist -> run update-initramfs -c/,
    ],
  ];
  const checkAfter = (change: string) =>
    host.start([
      "unshare",
      "-m",
      "--propagation=unchanged",
      "sh",
      "-ec",
      `${change}; exec mandos-unlock check`,
    ]);
  for (const [change, line] of faults) {
    const run = checkAfter(change);
    expect([change, await run.status, run.log.match(/FAILED.*/g)]).toEqual([
      change,
      1,
      [expect.stringMatching(line)],
    ]);
  }
  expect(await checkAfter(driver("virtio_net")).text()).toContain("and driver virtio_net");
});

labTest(
  "a bad setting or key stops the image build and keeps the old image; an old CPU is warned of",
  async (lab) => {
    const guest = await Guest.create(lab);
    const { host } = guest;
    await guest.build();
    const before = await host.sh("sha256sum /boot/initrd.img-*");
    const lines = Number(
      await host.sh(
        `cp ${SETTINGS} /tmp/good; echo 'wait = ages' >>${SETTINGS}; wc -l <${SETTINGS}`,
      ),
    );
    await expect(guest.build()).rejects.toThrow(
      `${SETTINGS}:${lines}: wait "ages": it must be a number of seconds`,
    );
    await host.sh(
      `cp /tmp/good ${SETTINGS}; cp ${(await lab.keys({ args: QUICK })).directory}/tls-pubkey.pem /etc/mandos-unlock/keys`,
    );
    await expect(guest.build()).rejects.toThrow("does not belong to the private key");
    expect(await host.sh("sha256sum /boot/initrd.img-*")).toBe(before);
    await host.sh(OLD_CPU);
    expect(await guest.build()).toContain("this CPU lacks SSE4.2");
  },
);
