/** The image hook and `check`, on a Debian system that has installed the package. */
import { expect, labTest, QUICK, SECRET } from "../rig";
import { emptyDisk, luks, swapDisk } from "../rig/disks";
import { DRACUT_PACKAGES, Guest, ROOT_CRYPTTAB } from "../rig/guest";
import {
  attachDisks,
  check,
  DISKS_UNIT,
  edited,
  expectVerdicts,
  ROOT_OPTION,
  rebuilt,
  runningMachine,
  SETTINGS,
  setKernelOptions,
  withCrypttab,
  withOptions,
} from "../rig/running";

const IMAGE = "/boot/initrd.img-*";
const OLD_CPU =
  "sed 's/ sse4_2//' /proc/cpuinfo >/tmp/cpu; busybox mount --bind /tmp/cpu /proc/cpuinfo";
const inBoot = (script: string) => `cd /boot; version=$(ls /lib/modules); ${script}`;
const added = (line: string) => edited("/etc/crypttab", `echo '${line}' >>`);

labTest("check rehearses the image, changes nothing, and finds each fault of it", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const { host } = await runningMachine(lab);
  await lab.plug(host, "eth1", { lan: "other" });
  const state = async () => [
    await host.networkState(),
    await host.sh("cat /proc/mounts; ls -AR /run /tmp"),
  ];
  const before = await state();
  const changes = host.start(["ip", "monitor", "link", "address", "route"]);
  expect((await check(host)).log.split("\n")).toEqual([
    expect.stringMatching(/^ok +keys /),
    'ok      loader GRUB: boots "Debian"',
    expect.stringMatching(
      /^ok +initramfs \S+: holds the current binary, keys and settings; only root/,
    ),
    expect.stringMatching(/^ok +server fe80\S+%eth0 port 9601: served after \d+ ms$/),
    expect.stringMatching(/^ok +volume root: the secret from .* opens it \(slot 0\)$/),
    "ok      cpu: has SSE4.2",
    expect.stringMatching(/^ok +memory: /),
    expect.stringMatching(/^ok +boot-space: /),
    "READY: this machine will unlock unattended",
    "",
  ]);
  expect([await state(), changes.log, server.served]).toEqual([before, "", 1]);
  expect(JSON.parse((await check(host, "--json")).log)).toMatchObject({
    ok: true,
    verdict: expect.stringMatching(/^READY/),
    checks: expect.arrayContaining([expect.objectContaining({ check: "volume", slot: 0 })]),
  });

  const second = `cp -p vmlinuz-$version vmlinuz-0; cp -p initrd.img-$version initrd.img-0
    sed -n "2,\\$ { s/-$version/-0/; p }" grub/grub.cfg >>grub/grub.cfg`;
  const asked = server.served;
  await expectVerdicts(host, [[inBoot(second), /ok +initramfs \/boot\/initrd.img-0: /]]);
  expect(server.served - asked).toBe(1);

  const without = (path: string) => rebuilt("", `mkdir -p $(dirname ${path}); ln -s /gone ${path}`);
  await expectVerdicts(host, [
    [
      edited("/usr/sbin/mandos-unlock", "echo >>"),
      /FAILED .* does not hold the current binary -> run update-initramfs -u -k /,
    ],
    [
      edited("/etc/mandos-unlock/keys/pubkey.txt", "echo >>"),
      /FAILED .* does not hold the current keys -> /,
    ],
    [edited(SETTINGS, "echo retry=1 >>"), /FAILED .* does not hold the current settings -> /],
    [edited(IMAGE, "chmod 644"), /FAILED .* others than root can read it -> run chown/],
    [edited(IMAGE, "chmod 606"), /FAILED .* others than root can read or change it/],
    [edited(IMAGE, "truncate -s 9M"), /FAILED .* cannot be read: it is .*cut short -> /],
    [edited(IMAGE, "echo junk >"), /FAILED .* cannot be read: it is not an initramfs/],
    [
      edited(IMAGE, "echo etc | cpio -o -H newc -D / 2>/dev/null >"),
      /FAILED .* does not hold mandos-unlock -> /,
    ],
    [without("usr/lib/x86_64-linux-gnu/libm.so.6"), /FAILED .* its binary does not run: .*libm/],
    [without("usr/sbin/cryptsetup"), /FAILED +volume root: cryptsetup is not there/],
    [without("usr/lib/cryptsetup/askpass"), /FAILED +volume root: .*askpass is not in the image/],
    [withOptions("module_blacklist=dm-crypt"), /FAILED .* lacks dm_crypt, which the root needs/],
    [
      withOptions("mandos=debug,off"),
      /FAILED +settings: the kernel is started with mandos=off -> .*grub.cfg/,
    ],
    [withOptions("break=mount"), /FAILED +settings: the kernel is started with break=mount/],
    [withOptions("mandos=nonsense"), /warning settings: .*ignoring kernel option mandos=nonsense/],
    [edited("/boot/grub/grub.cfg", "echo set timeout=-1 >>"), /UNPROVEN loader .* --accept loader/],
    [
      inBoot(`${second}; echo junk >initrd.img-0`),
      /warning initramfs \/boot\/initrd.img-0: cannot be read/,
    ],
    [
      inBoot(`${second}; echo junk >initrd.img-0; echo set default=1 >>grub/grub.cfg`),
      /FAILED +initramfs \/boot\/initrd.img-0/,
    ],
    [inBoot("rm -r grub"), /warning loader: none is recognised/],
    [
      inBoot("rm -r grub; cp vmlinuz-$version vmlinuz-0"),
      /FAILED .* does not exist -> run update-initramfs/,
    ],
    [inBoot("rm -r *"), /FAILED +initramfs: there is none in \/boot/],
    [inBoot("rm -r *"), /skipped initramfs: there is none in \/boot/, "--device /dev/vda"],
    [OLD_CPU, /FAILED +cpu: lacks SSE4.2 -> /],
    [
      edited("/proc/meminfo", "chmod 644 $copy; sed -i '1s/[0-9]\\+/99000/'"),
      /FAILED +memory: only 97 MiB, and the boot needs/,
    ],
    [
      "rm -r /boot/grub; cp -a /boot /tmp/b; mount -t tmpfs -o mode=755,size=$(($(du -sm /boot | cut -f1) + 5))m x /boot; cp -a /tmp/b/* /boot",
      /FAILED +boot-space: only \d MiB free in \/boot/,
    ],
  ]);
});

labTest("no name or link in an image leads check outside its tmpfs", async (lab) => {
  const host = await lab.client({ kind: "guest", plugged: false });
  await host.sh(`mkdir /victim /a /b /b/out; cd /a; ln -s /victim out; touch /b/out/file /victim/up
    image=/boot/initrd.img-$(ls /lib/modules); umask 077
    { echo out | cpio -o -H newc; cd /b; printf 'out/file\\n../../../../victim/up\\n' | cpio -o -H newc; } >$image
    rm /victim/up`);
  const run = host.unlock(["check", "--timeout=1"]);
  await run.sees("does not hold mandos-unlock");
  expect([await run.status, await host.sh("ls /victim")]).toEqual([1, ""]);
});

labTest("check passes only if every volume that the boot needs is shown to open", async (lab) => {
  const server = await lab.server({ secret: `${SECRET}\n` });
  const disks = [
    luks("vault", `${SECRET}\n`),
    luks("data", `${SECRET}\n`, emptyDisk("files")),
    luks("sleep", "another", swapDisk()),
  ];
  const { host } = await runningMachine(lab, {
    disks,
    settings: `connect = ${await server.address()}`,
  });
  await host.sh("printf another >/etc/sleep.key");
  const root = (options: string, settings?: string, script?: string) =>
    withCrypttab(`${ROOT_CRYPTTAB},${options}`, settings, script);
  const both = (line: string, script?: string) =>
    withCrypttab(`${ROOT_CRYPTTAB}\n${line}`, "", script);
  const keyscript = (name: string) =>
    `mkdir -p lib/cryptsetup/scripts; cp /lib/cryptsetup/scripts/${name} lib/cryptsetup/scripts`;
  const OPENS = /ok +volume root: .* opens it/;
  await expectVerdicts(host, [
    [
      `${withCrypttab("root LABEL=vault none luks,_netdev")}; ${DISKS_UNIT}`,
      /FAILED +volume root: the root is on it, and \S+ does not open it -> give it the option initramfs/,
    ],
    [
      edited("/etc/crypttab", "sed -i s/vault/data/"),
      /FAILED .* does not hold the current crypttab entry of root/,
    ],
    [
      withCrypttab("root LABEL=gone none luks,initramfs"),
      /FAILED +volume root: its device LABEL=gone is not there/,
    ],
    [
      withOptions("cryptopts=target=other,source=/dev/vda"),
      /FAILED +volume root: the root is on it/,
    ],
    [withOptions("cryptopts=target=root,source=/dev/vda"), OPENS],
    [
      root("keyscript=decrypt_gnupg", "", keyscript("decrypt_gnupg")),
      /UNPROVEN volume root: keyscript decrypt_gnupg is not known to pass/,
    ],
    [
      root("keyscript=decrypt_gnupg", "accept = volume", keyscript("decrypt_gnupg")),
      /warning volume root: keyscript .*\(accepted\)/,
    ],
    [
      root("keyscript=decrypt_keyctl", "", keyscript("decrypt_keyctl")),
      /FAILED +volume root: .* decrypt_keyctl passes no key with .* a final newline/,
    ],
    [root("tries=1"), /FAILED +volume root: its last try is kept for a person -> .*tries=2/],
    [root("tries=0"), OPENS],
    [root("keyslot=3"), /(FAILED|UNPROVEN) +volume root: /],
    [root("header=/etc/header"), /FAILED +volume root: its header \/etc\/header is not there/],
    [
      withCrypttab("root LABEL=vault none plain,initramfs"),
      /UNPROVEN volume root: .* cannot be tested/,
    ],
    [rebuilt("agent = no"), /FAILED +volume root: with agent = no, nothing answers/],
    [root("keyscript=/usr/lib/mandos-unlock/keyscript", "agent = no"), OPENS],
    // The image asks for all of its volumes, nofail or not.
    [
      both("swap LABEL=sleep none luks,initramfs,nofail"),
      /FAILED +volume swap: .* does not open it/,
    ],
    [both("usb LABEL=usb none luks,initramfs,nofail"), /warning volume usb: its device/],
    [
      both("swap LABEL=sleep /k luks,initramfs", "printf another >k"),
      /ok +volume swap: the key file \/k opens it/,
    ],
    [
      `${both("swap LABEL=sleep /etc/sleep.key luks")}; ${withOptions("resume=/dev/mapper/swap")}`,
      /FAILED +volume swap: resume is on it/,
    ],
    [
      `${both("usr LABEL=data none luks,nofail")}; ${edited("/etc/fstab", "echo /dev/mapper/usr /usr ext4 >>")}`,
      /FAILED +volume usr: \/usr is on it/,
    ],
    // What the real system opens.
    [
      both("data LABEL=data none luks"),
      /FAILED +volume data: no image opens it, and nothing answers/,
    ],
    [both("data LABEL=data none luks,nofail"), /warning volume data: no image opens it/],
    [
      `${both("data LABEL=data none luks,nofail")}; ${edited("/etc/fstab", "echo /dev/mapper/data /srv ext4 >>")}`,
      /FAILED +volume data: /,
    ],
    [
      `${both("data LABEL=data none luks")}; ${DISKS_UNIT}`,
      /FAILED +volume data: the boot waits for it before it starts the network/,
    ],
    [`${both("data LABEL=data none luks,_netdev")}; ${DISKS_UNIT}`, /ok +volume data: .* opens it/],
    [
      both("data LABEL=data /etc/sleep.key luks"),
      /FAILED +volume data: the key file .* does not open it/,
    ],
    ...["_netdev", "nofail"].map((option): [string, RegExp] => [
      `${both(`data LABEL=data none luks,${option}`)}; ${DISKS_UNIT}; ${edited("/etc/fstab", "echo /dev/mapper/data /srv ext4 defaults >>")}`,
      /FAILED +volume data: the boot waits for it before it starts the network/,
    ]),
    [
      `${both("data LABEL=data none luks,_netdev,verify")}; ${DISKS_UNIT}`,
      /FAILED +volume data: the option verify/,
    ],
    [
      `${both("swap LABEL=sleep /run/key luks")}; printf another >/run/key`,
      /FAILED +volume swap: no image opens it/,
    ],
    [
      `${both("swap LABEL=sleep /stick luks,keyfile-offset=9999999,keyfile-size=7")}; truncate -s 9999999 /stick; printf anotherxx >>/stick`,
      /ok +volume swap: the key file \/stick opens it/,
    ],
    [
      `${both("data LABEL=data none luks,_netdev")}; ${edited("/etc/fstab", "echo /dev/mapper/data /srv ext4 _netdev >>")}; ${withOptions("luks=no")}`,
      /FAILED +volume data: with luks=no, nothing opens it/,
    ],
    [root("check=absent"), /FAILED +volume root: cryptsetup skips it: invalid value for 'check'/],
    [withCrypttab(`\ufeff${ROOT_CRYPTTAB}`), /FAILED +volume root: the root is on it/],
    [withOptions("root=LABEL=vault"), /FAILED +settings: root=LABEL=vault is crypto_LUKS/],
    [
      edited("/boot/grub/grub.cfg", "sed -i 's/ root=.*//'"),
      /FAILED +settings: the kernel is started without root=/,
    ],
    [both("swap /dev/vdc /dev/urandom swap\nspare /dev/sdy none noauto"), OPENS],
  ]);
});

labTest("check knows what systemd can and cannot be given under dracut", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const { host } = await runningMachine(lab, {
    suite: "trixie",
    layers: [DRACUT_PACKAGES],
    crypttab: "root /dev/disk/by-label/vault none luks,x-initrd.attach",
    dracut: "--install /etc/crypttab --omit 'network systemd-networkd network-manager'",
    disks: [luks("vault", SECRET), luks("data", SECRET, emptyDisk("files"))],
  });
  const inImage = (text: string) =>
    `${edited("/etc/crypttab", `echo '${text}' >`)}; ${rebuilt("", "cp /etc/crypttab etc")}`;
  const uuid = await host.sh("cryptsetup luksUUID /dev/vda");
  const generic = rebuilt("", ": >etc/crypttab");
  await expectVerdicts(host, [
    [":", /ok +volume root: .* opens it \(slot 0\)/],
    [
      added("data LABEL=data none luks"),
      /FAILED +volume data: no image opens it, .* x-initrd.attach/,
    ],
    [withOptions("rd.luks=0"), /FAILED +volume root: the root is on it/],
    [
      withOptions("rd.luks.uuid=00000000-0000-4000-8000-000000000000"),
      /FAILED +volume root: the root is on it/,
    ],
    [generic, /FAILED +volume root: the root is on it/],
    [`${generic}; ${withOptions(`rd.luks.name=${uuid}=root`)}`, /ok +volume root: /],
    [
      `${generic}; ${withOptions(`rd.luks.name=${uuid}=root rd.luks.options=tries=1`)}`,
      /FAILED +volume root: its last try/,
    ],
    [inImage("root LABEL=vault none tries=2"), /FAILED +volume root: its last try .* tries=3/],
    [withOptions(`rd.luks.uuid=${uuid}`), /FAILED +volume root: the root is on it/],
    [
      `${inImage(`root UUID=${uuid} none luks`)}; ${withOptions(`rd.luks.uuid=${uuid} rd.luks.options=${uuid}=headless`)}`,
      /FAILED +volume root: the option headless/,
    ],
    [
      inImage("root LABEL=vault /key:LABEL=stick luks"),
      /UNPROVEN volume root: systemd waits for the device/,
    ],
    [inImage("root LABEL=vault none timeout=5"), /UNPROVEN volume root: .* after 5 s/],
    [
      inImage("root LABEL=vault none tpm2-device=auto,tpm2-pin=yes,tries=4"),
      /UNPROVEN volume root: .* PIN/,
    ],
    [inImage("root LABEL=vault none headless"), /FAILED +volume root: the option headless/],
    [withOptions("rd.break"), /FAILED +settings: the kernel is started with rd.break/],
    [edited(SETTINGS, "echo retry=3 >>"), /FAILED .* current settings -> run dracut --force/],
  ]);
  await host.sh(
    `printf 'a\\0b' >/tmp/key; cryptsetup luksAddKey --pbkdf pbkdf2 --pbkdf-force-iterations 1000 -d - /dev/vda /tmp/key`,
    SECRET,
  );
  await server.stop();
  await server.start({ clients: [lab.section("a\0b")] });
  await expectVerdicts(host, [
    [":", /FAILED +volume root: .* systemd passes no key with a NUL byte/],
  ]);
});

labTest("the image build warns of each volume that is left to a person", async (lab) => {
  const guest = await Guest.create(lab, {
    layers: ["gnupg,keyutils"],
    crypttab: `${ROOT_CRYPTTAB},tries=1
      wrapped LABEL=wrapped /etc/hostname luks,initramfs,keyscript=decrypt_gnupg
      derived LABEL=derived root luks,initramfs,keyscript=decrypt_derived
      cached LABEL=cached none luks,initramfs,keyscript=decrypt_keyctl`,
    setup: "touch /etc/hostname",
  });
  expect((await guest.build()).match(/\w+ will need a typed passphrase: \w+ \w+/g)).toEqual([
    "root will need a typed passphrase: its last",
    "wrapped will need a typed passphrase: keyscript decrypt_gnupg",
  ]);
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
    // A new kernel must not be left without an image.
    const install = `mv /boot/initrd.img-* /tmp; /etc/kernel/postinst.d/initramfs-tools $(ls /lib/modules) 2>&1
      lsinitramfs /boot/initrd.img-* | grep -e cryptroot/crypttab -e tls-privkey -e scripts/.*mandos; mv /tmp/initrd.img-* /boot`;
    expect(await host.sh(install)).toMatch(
      /this image will ask for the passphrase.*\ncryptroot\/crypttab$/,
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

labTest(
  "under systemd-networkd, a link with a fixed address has no link-local one",
  async (lab) => {
    const [guest] = await Promise.all([
      Guest.create(lab, {
        suite: "trixie",
        layers: [DRACUT_PACKAGES],
        crypttab: "root /dev/disk/by-label/vault none luks,x-initrd.attach",
        dracut: "--install /etc/crypttab --add systemd-networkd",
      }),
      lab.server({ secret: SECRET }),
    ]);
    const { host } = guest;
    await attachDisks(host, [luks("vault", SECRET)]);
    await guest.build();
    await lab.plug(host, "eth0", { up: true });
    await host.sh("ip address add 192.0.2.2/24 dev eth0");
    const checkWith = async (ip: string) => {
      await setKernelOptions(host, `${ROOT_OPTION} net.ifnames=0 rd.neednet=1 ip=${ip}`);
      return check(host);
    };
    const fixed = "192.0.2.2:::255.255.255.0::eth0:off";
    expect((await checkWith("dhcp")).status).toBe(0);
    expect(await checkWith(fixed)).toMatchObject({
      status: 1,
      log: expect.stringContaining("gives eth0 no IPv6 link-local address"),
    });
    await lab.server({ secret: SECRET, addresses: ["192.0.2.1/24"] });
    expect((await checkWith(`${fixed} mandos=connect:192.0.2.1:9601`)).status).toBe(0);
  },
);
