/** Sealed images, `check` and `setup --tpm` against swtpm, with tpm2-tools as the judge. */
import { createDecipheriv } from "node:crypto";
import { expect, type Host, type Lab, labTest, SECRET } from "../rig";
import { luks } from "../rig/disks";
import { keyServer } from "../rig/key-server";
import {
  attachDisks,
  check,
  edited,
  expectVerdicts,
  ROOT_OPTION,
  SETTINGS,
  setKernelOptions,
} from "../rig/running";
import { sealedGuest, Tpm } from "../rig/tpm";
import {
  A,
  B,
  fingerprint,
  layout,
  newMachine,
  opens,
  ran,
  secretAt,
  setup,
  UNATTENDED,
} from "./enrolling";

const KEYS = "/etc/mandos-unlock/keys";
const IN_IMAGE = "/tmp/image/conf/conf.d/mandos";
const PRIMARY = `tpm2_createprimary -Q -C o -G ecc256:null:aes128cfb -c parent \
  -a 'fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt'`;
const FLUSH = "tpm2_flushcontext -t";

async function sealedMachine(lab: Lab, settings: string) {
  const [{ guest, tpm }] = await Promise.all([
    sealedGuest(lab, settings),
    lab.server({ secret: SECRET }),
  ]);
  await attachDisks(guest.host, [luks("vault", SECRET)]);
  await lab.plug(guest.host, "eth0", { up: true });
  await setKernelOptions(guest.host, ROOT_OPTION);
  return { guest, host: guest.host, tpm };
}

async function sealedFile(host: Host) {
  await host.sh("rm -rf /tmp/image; unmkinitramfs /boot/initrd.img-* /tmp/image");
  return JSON.parse(await host.sh(`cat ${IN_IMAGE}/sealed-keys.json`));
}

/** Has tpm2-tools derive the storage key, load the object, and unseal it with these options. */
async function unsealedByTools(tpm: Tpm, box: Record<string, string>, options = "") {
  for (const part of ["public", "private"]) {
    const length = (box[part].length / 2).toString(16).padStart(4, "0");
    await tpm.host.write(`/tmp/${part}`, Buffer.from(length + box[part], "hex"));
  }
  const [name, key] = (
    await tpm.tools(`${PRIMARY}; ${FLUSH}; tpm2_readpublic -c parent | sed -n 's/^name: //p'; ${FLUSH}
      tpm2_load -Q -C parent -u public -r private -c object; ${FLUSH}
      tpm2_unseal -c object ${options} | base64; ${FLUSH}`)
  ).split("\n");
  expect(name).toBe(box.parent);
  return Buffer.from(key ?? "", "base64");
}

const stateOf = (tpm: Tpm) =>
  tpm.tools(`tpm2_pcrread sha256
    for kind in transient persistent loaded-session saved-session nv-index; do tpm2_getcap handles-$kind; done
    tpm2_getcap properties-variable | grep LOCKOUT_COUNTER`);

/** Writes our files into a scratch directory, and has the client read its keys there. */
async function sealAndUnseal(host: Host) {
  await host.sh("rm -rf /tmp/scratch; mkdir /tmp/scratch");
  const sealing = await ran(host, ["--internal-image", "/tmp/scratch"]);
  return sealing.status === 0 ? fetched(host, "/tmp/scratch/conf/conf.d/mandos") : sealing;
}

const fetched = (host: Host, keydir = IN_IMAGE) => ran(host, ["--keydir", keydir, "--timeout=30"]);

labTest("an image holds the keys only sealed, and only this TPM opens them", async (lab) => {
  const { guest, host, tpm } = await sealedMachine(lab, "tpm = yes");
  const box = await sealedFile(host);
  expect(await host.sh(`ls ${IN_IMAGE} | xargs`)).toBe(
    "pubkey.txt sealed-keys.json tls-pubkey.pem",
  );
  // A line of each that is part of no public key.
  const lines = `grep -hE '^[A-Za-z0-9+/]{40,}' ${KEYS}/seckey.txt | sed -n '15p'; grep -hE '^MC4' ${KEYS}/tls-privkey.pem`;
  expect((await host.sh(`{ ${lines}; } | tee /tmp/lines`)).split("\n").length).toBe(2);
  expect(await host.sh("grep -rlFf /tmp/lines /tmp/image || true")).toBe("");
  expect(await host.sh("find /tmp/image -iname '*tss*' -o -iname 'tpm2*'")).toBe("");

  const before = await stateOf(tpm);
  await expectVerdicts(host, [
    ["", /ok +tpm \S+: this TPM unseals its keys/],
    [
      edited(SETTINGS, "sed -i '$d'"),
      /FAILED +initramfs \S+ does not hold the current settings, keys/,
    ],
  ]);
  expect((await check(host)).log).toMatch(/warning +tpm: .*backups of \/boot.*setup --tpm/);
  expect(await fetched(host)).toMatchObject({ status: 0, stdout: SECRET });
  expect(await stateOf(tpm)).toBe(before);

  const key = await unsealedByTools(tpm, box);
  const keys = Buffer.from(box.keys, "hex");
  const cipher = createDecipheriv("aes-256-gcm", key, keys.subarray(0, 12)).setAuthTag(
    keys.subarray(-16),
  );
  const plain = Buffer.concat([cipher.update(keys.subarray(12, -16)), cipher.final()]);
  expect(plain.subarray(4)).toEqual(
    await host.start(["cat", `${KEYS}/seckey.txt`, `${KEYS}/tls-privkey.pem`]).bytes(),
  );
  const bus = await host.read(`${tpm.directory}/bus`);
  expect([bus.includes(Buffer.from(box.private, "hex")), bus.includes(key.subarray(0, 8))]).toEqual(
    [true, false],
  );

  // Wrong passwords for some other object lock the TPM out, which bars only such objects.
  const lockout = await tpm.tools(`tpm2_createprimary -Q -C o -p right -c guarded; ${FLUSH}
    for try in 1 2 3 4 5; do tpm2_create -Q -C guarded -P wrong 2>/dev/null || true; ${FLUSH}; tpm2_flushcontext -l; done
    tpm2_getcap properties-variable | grep inLockout`);
  expect(lockout).toEndWith("1");
  expect(await fetched(host)).toMatchObject({ status: 0, stdout: SECRET });

  const refusedFor = async (cause: string) => {
    const { status, log } = await fetched(host);
    expect([status, log]).toEqual([
      3,
      expect.stringMatching(new RegExp(`^mandos-unlock: cannot unseal the keys: ${cause}; .+\n$`)),
    ]);
    await expectVerdicts(host, [
      ["", new RegExp(`FAILED +tpm \\S+: cannot unseal the keys: ${cause} -> `)],
    ]);
  };
  await tpm.tools("tpm2_clear -c p");
  await refusedFor("this is another TPM, or it has been cleared");
  await tpm.powerOff();
  await refusedFor("there is no TPM 2.0 at /dev/tpmrm0");
  const image = await host.sh("sha256sum /boot/initrd.img-*");
  await expect(guest.build()).rejects.toThrow(
    /cannot seal the keys: there is no TPM 2.0.*or set tpm = no/,
  );
  expect(await host.sh("sha256sum /boot/initrd.img-*")).toBe(image);

  // The clear keys are all that sealing again needs.
  await (await Tpm.create(lab)).attach(host);
  await guest.build();
  const clear = `mkdir -p /tmp/extra/conf/conf.d/mandos; cd /tmp/extra; cp ${KEYS}/seckey.txt conf/conf.d/mandos
    ${edited("/boot/initrd.img-*", "find . | cpio --quiet -o -H newc | zstd >>")}`;
  await expectVerdicts(host, [
    ["", /this TPM unseals its keys/],
    [clear, /FAILED +tpm \S+: holds the private keys in the clear/],
  ]);
});

labTest("with PCRs, check proves the image whether or not the TPM is shut", async (lab) => {
  const { guest, host, tpm } = await sealedMachine(lab, "tpm-pcrs = 7");
  const box = await sealedFile(host);
  const policy = await tpm.tools(
    `tpm2_createpolicy --policy-pcr -l sha256:7,15 -L policy; tpm2_flushcontext -l`,
  );
  expect(box.public).toContain(policy);
  expect((await unsealedByTools(tpm, box, "-p pcr:sha256:7,15")).length).toBe(32);
  expect((await unsealedByTools(tpm, box, "2>/dev/null")).length).toBe(0);
  await tpm.tools("tpm2_flushcontext -l");

  const before = await stateOf(tpm);
  await expectVerdicts(host, [["", /this TPM unseals its keys/]]);
  expect(await stateOf(tpm)).toBe(before);

  await host.sh(
    "busybox sh -c '. /tmp/image/usr/lib/mandos-unlock/functions; cp /tmp/image/etc/mandos-unlock/boot.sh /etc/mandos-unlock; mandos_shut_tpm'; head -c 19 /dev/tpmrm0 >/dev/null",
  );
  expect(await fetched(host)).toMatchObject({
    status: 3,
    log: expect.stringContaining("PCR 15 is not zero"),
  });
  await guest.build();
  const kexec = "touch /sbin/kexec; echo LOAD_KEXEC=true >/etc/default/kexec";
  await expectVerdicts(host, [
    ["", /ok +tpm \S+: its keys are sealed to this TPM and the present PCRs; the TPM is shut/],
    [kexec, /FAILED +tpm: a reboot goes through kexec/],
  ]);
  await host.sh("rm /sbin/kexec");
  await tpm.extend(7);
  await expectVerdicts(host, [["", /FAILED +tpm \S+: cannot unseal the keys: PCR 7 changed/]]);

  // What was sealed while the TPM was shut opens after a reset.
  await sealedFile(host);
  await tpm.attach(host);
  expect(await fetched(host)).toMatchObject({ status: 0, stdout: SECRET });
  await tpm.tools("tpm2_pcrallocate -Q sha1:all+sha256:none");
  await tpm.attach(host);
  expect(await sealAndUnseal(host)).toMatchObject({
    status: 3,
    log: expect.stringContaining("no PCR 7 in a SHA-256 bank"),
  });
});

labTest("with an owner password, the shared storage key serves", async (lab) => {
  const { host, tpm } = await sealedMachine(lab, "tpm = yes");
  await tpm.tools("tpm2_changeauth -c o owner");
  expect(await sealAndUnseal(host)).toMatchObject({
    status: 3,
    log: expect.stringContaining("the TPM has an owner password"),
  });
  for (const type of ["rsa2048", "ecc256"]) {
    await tpm.tools(
      `${PRIMARY.replace("ecc256", type)} -P owner; tpm2_evictcontrol -Q -P owner -c parent 0x81000001; ${FLUSH}`,
    );
    expect(await sealAndUnseal(host)).toMatchObject({ status: 0, stdout: SECRET });
    await tpm.tools("tpm2_evictcontrol -Q -P owner -c 0x81000001");
  }
});

labTest(
  "setup --tpm replaces the keys and the disk key that old images tell",
  async (lab) => {
    const [server, tpm] = await Promise.all([keyServer(lab, A), Tpm.create(lab)]);
    const { host } = await newMachine(lab);
    expect((await setup(host, "--to", A, ...UNATTENDED)).status).toBe(0);
    const oldKey = await secretAt(host, A);
    await host.sh(`cp -a ${KEYS} /tmp/old; sed -i 's/$/\\r/' ${SETTINGS}`);
    const untouched = await fingerprint(host);
    const refusals = [
      await setup(host, "--tpm", "--yes"),
      await setup(host, "--tpm-pcrs", "8", "--yes"),
      await setup(host, "--tpm-pcrs", "", "--yes"),
    ];
    expect(refusals).toMatchObject([
      { status: 3, log: expect.stringContaining("there is no TPM 2.0") },
      { status: 2, log: expect.stringContaining("would not find PCR 8") },
      { status: 2, log: expect.stringContaining("needs numbers of PCRs") },
    ]);
    expect(await fingerprint(host)).toBe(untouched);

    // While the server cannot be told, the image keeps the keys that it knows.
    await tpm.attach(host);
    await host.sh("mv /root/.ssh /root/.ssh.away");
    const image = await host.sh("sha256sum /boot/initrd.img-*");
    expect(await setup(host, "--tpm", "--yes")).toMatchObject({
      status: 1,
      log: expect.stringContaining("the images keep the old keys"),
    });
    expect(await host.sh("sha256sum /boot/initrd.img-*")).toBe(image);
    expect([(await fetched(host, "/tmp/old")).stdout, await opens(host, oldKey)]).toEqual([
      oldKey,
      true,
    ]);

    const advice = (await check(host)).log + (await ran(host, ["status"])).stdout;
    expect(advice).toContain("-> give the servers the new section, and finish mandos-unlock setup");
    expect(advice).not.toContain("update-initramfs");

    await host.sh("mv /root/.ssh.away /root/.ssh");
    const { status, log } = await setup(host, "--tpm", "--yes");
    expect([status, log]).toEqual([
      0,
      expect.stringMatching(/this TPM unseals its keys[\s\S]*\nREADY/),
    ]);
    expect(log).not.toContain("backups of /boot");
    expect([await opens(host, oldKey), await opens(host, await secretAt(host, A))]).toEqual([
      false,
      true,
    ]);
    expect((await layout(host)).slots.length).toBe(2);
    await host.unlock(["--keydir=/tmp/old", `--connect=${A}:9601`]).sees("refused us");
    expect(JSON.parse(await server.order("list", "--json")).length).toBe(1);

    const sealed = await fingerprint(host);
    expect((await setup(host, "--tpm")).log).toContain("nothing had to be changed");
    expect(await fingerprint(host)).toBe(sealed);

    // The image so far opens without a PCR, so binding takes new keys. Loosening does not.
    const keyIdNow = async () => (await server.listed(host.name)).keyId;
    const unbound = await keyIdNow();
    expect(await setup(host, "--tpm-pcrs=7+0+2", "--yes")).toMatchObject({
      status: 0,
      log: expect.stringContaining("older images may hold without PCR 0 and 2 and 7"),
    });
    const keyId = await keyIdNow();
    expect(keyId).not.toBe(unbound);
    expect((await setup(host, "--tpm-pcrs=7+0", "--yes")).status).toBe(0);
    expect(JSON.parse((await ran(host, ["status", "--json"])).stdout)).toMatchObject({
      keyId,
      tpm: { pcrs: [0, 7] },
      isUnfinished: false,
      images: [{ isCurrent: true }],
    });
    expect(await host.sh(`grep ^tpm ${SETTINGS}`)).toBe("tpm = yes\r\ntpm-pcrs = 0, 7");
    await host.sh(`echo 'tpm-pcrs = 2, 7' >>${SETTINGS}`);
    expect((await check(host)).log).toMatch(/warning +tpm: .*these keys without PCR 2 -> /);
  },
  15,
);

labTest(
  "setup --tpm says so when the servers of a threshold are split between old keys and new",
  async (lab) => {
    const [tpm] = await Promise.all([Tpm.create(lab), keyServer(lab, A), keyServer(lab, B)]);
    const { host } = await newMachine(lab);
    await tpm.attach(host);
    const flags = ["--to", A, "--to", B, "--threshold=2", ...UNATTENDED];
    expect((await setup(host, ...flags)).status).toBe(0);
    await host.write("/etc/ssh/ssh_config.d/down.conf", `Host ${B}\nProxyCommand false\n`);
    expect(await setup(host, "--tpm", "--yes")).toMatchObject({
      status: 1,
      log: expect.stringContaining("a boot will ask for the passphrase"),
    });
    await host.sh("rm /etc/ssh/ssh_config.d/down.conf");
    expect((await setup(host, "--yes")).status).toBe(0);
  },
  15,
);
