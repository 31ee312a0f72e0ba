/** Our reading of an ESP, against what Debian's ukify builds and its bootctl lists. */
import { readFileSync } from "node:fs";
import { findBoot } from "../../src/admin/check/loaders/find";
import { expect, labTest, SECRET } from "../rig";
import { expectVerdicts, ROOT_OPTION, runningMachine } from "../rig/running";

const ESP = "/lab/machine/efi";
const layers = ["systemd-boot-tools,systemd-boot-efi,systemd-ukify"];
const VERSIONS = "6.1a 6.1 6.1.2 6.1~rc1 6.10 6.1-9 6.1^1 6.1.a 6.1+deb13 6.1-010".split(" ");
const SNIPPETS = {
  "plain-6.9": "",
  "plain-6.10": "",
  "plain-6.11+0-3": "",
  "plain-6.12+2-1": "",
  old: "sort-key debian\nmachine-id 11111111111111111111111111111111\nversion 6.1.0-9-amd64",
  new: "sort-key debian\nmachine-id 11111111111111111111111111111111\nversion 6.1.0-10-amd64",
  twin: "sort-key debian\nmachine-id 22222222222222222222222222222222\nversion 7",
  last: "sort-key ubuntu\nversion 9",
  ...Object.fromEntries(
    VERSIONS.map((version, index) => [`v${index}`, `sort-key versions\nversion ${version}`]),
  ),
};

labTest("systemd-boot's order and default are bootctl's, and images are ukify's", async (lab) => {
  const host = await lab.host({ kind: "guest", suite: "trixie", layers, plugged: false });
  for (const [name, lines] of Object.entries(SNIPPETS)) {
    const text = `title ${name}\nlinux /linux\ninitrd /initrd\noptions ro\noptions id=${name}\n${lines}\n`;
    await host.write(`${ESP}/loader/entries/${name}.conf`, text);
  }
  const release = await host.sh(`cd ${ESP}; mkdir -p EFI/Linux EFI/BOOT
    cp /boot/vmlinuz-* linux; printf 'not a multiple of 512' >initrd
    cp /usr/lib/systemd/boot/efi/systemd-bootx64.efi EFI/BOOT/BOOTX64.EFI
    for version in 9 13; do
      printf 'ID=debian\\nPRETTY_NAME="Debian %s"\\nVERSION_ID=%s\\n' $version $version >/tmp/os-release
      ukify build --linux linux --initrd initrd --cmdline "root=/dev/x v=$version" \\
        --os-release @/tmp/os-release --output EFI/Linux/z$((20 - version)).efi >&2
    done
    ls /lib/modules`);
  const root = `${lab.directory}/machine`;

  for (const wish of ["", "default plain-*", "default old.conf", "default plain-6.12.conf"]) {
    await host.write(`${ESP}/loader/loader.conf`, `${wish}\n`);
    const listed: { path?: string; options: string; isDefault: boolean }[] = JSON.parse(
      await host.sh(
        `mount --bind ${ESP} /mnt; SYSTEMD_RELAX_ESP_CHECKS=1 bootctl --esp-path=/mnt --no-variables --json=short list`,
      ),
    );
    const { loader, entries, doubts } = findBoot(root);
    expect([loader, doubts, entries.length]).toEqual(["systemd-boot", [], 20]);
    expect(entries.map(({ source, options, isNext }) => [source, options, isNext])).toEqual(
      listed.flatMap(({ path, options, isDefault }) =>
        path ? [[path.replace("/mnt", `${root}/efi`), options, isDefault]] : [],
      ),
    );
  }

  for (const { version, images } of findBoot(root).entries) {
    const texts = images.map(({ path, offset, length }) =>
      readFileSync(path).subarray(offset).subarray(0, length).toString(),
    );
    expect([version, texts]).toEqual([release, ["not a multiple of 512"]]);
  }

  await host.sh(`cd ${ESP}; rm -r loader; mv EFI/Linux/z7.efi EFI/BOOT/BOOTX64.EFI`);
  expect(findBoot(root)).toMatchObject({
    loader: "UEFI firmware",
    entries: [{ options: "root=/dev/x v=13", version: release, isNext: true }],
  });
});

labTest(
  "check rehearses a unified kernel image, and a copy on a firmware partition",
  async (lab) => {
    await lab.server({ secret: SECRET });
    const { host } = await runningMachine(lab, { suite: "trixie", layers });
    await host.sh("mv /boot /original; mkdir /boot");
    const unified = (
      options: string,
      mode = "600",
    ) => `mkdir -p /boot/efi/EFI/Linux; cd /boot/efi/EFI/Linux
    ukify build --linux /original/vmlinuz-* --initrd /original/initrd.img-* --cmdline '${options}' --output a.efi
    chmod ${mode} a.efi`;
    const copied = (
      options: string,
      change = ":",
    ) => `cp -p /original/*-* /boot; mkdir /boot/firmware; cd /boot/firmware
    cp ../vmlinuz-* kernel; cp -p ../initrd.img-* image; echo '${options}' >cmdline.txt
    printf 'kernel=kernel\\ninitramfs image\\n' >config.txt; ${change}`;
    await host.sh("touch /boot/empty");
    // A pattern needs a part of the runtime that nothing else in the binary uses.
    const chosen = (pattern: string) => `${unified(ROOT_OPTION)}
    ukify build --linux /original/vmlinuz-* --initrd /original/initrd.img-* --cmdline '${ROOT_OPTION} mandos=off' --output b.efi
    chmod 600 b.efi; mkdir ../../loader; echo 'default ${pattern}' >../../loader/loader.conf`;
    const OFF = /FAILED +settings: the kernel is started with mandos=off/;
    await expectVerdicts(host, [
      [unified(ROOT_OPTION), /ok +initramfs \S+a.efi: [\s\S]*ok +volume root: /],
      [unified(`${ROOT_OPTION} mandos=off`), OFF],
      [chosen("b*"), OFF],
      [unified(ROOT_OPTION, "755"), /FAILED +initramfs \S+a.efi: .* others than root can read it/],
      [copied(ROOT_OPTION), /ok +initramfs \/boot\/firmware\/image: /],
      [copied(`${ROOT_OPTION} mandos=off`), OFF],
      [copied(ROOT_OPTION, "chmod 755 image"), /FAILED +initramfs \S+image: .* others than root/],
      [copied(ROOT_OPTION, "truncate -s 9M image"), /FAILED +initramfs \S+image: cannot be read/],
    ]);
  },
);
