/** The ways to install, each outside the checkout. */
import { existsSync } from "node:fs";
import { version } from "../../package.json";
import { expect, labTest, QUICK, SECRET } from "../rig";
import { DEB, DRACUT_PACKAGES, Guest } from "../rig/guest";
import { PROJECT } from "../rig/paths";

labTest("lintian is clean", async (lab) => {
  const host = await lab.host({ layers: ["lintian"], plugged: false });
  const run = host.start([
    "lintian",
    "--allow-root",
    "--fail-on=error,warning",
    "--display-info",
    DEB,
  ]);
  await run.bytes();
  expect(run.log).not.toMatch(/^[EW]:|unused-override/m);
});

labTest(
  "the package fetches a secret, and no step of its life destroys or replaces a key",
  async (lab) => {
    await lab.server({ secret: SECRET });
    const { host } = await Guest.create(lab, { install: false });
    await lab.plug(host, "eth0");
    const sums = (directory: string) => host.sh(`cd ${directory}; sha256sum *`);
    await host.install(await lab.keys(), "/etc/mandos/keys");
    const original = await sums("/etc/mandos/keys");
    await host.sh(`dpkg -i ${DEB}`);
    await host.install(await lab.keys({ args: QUICK }), "/etc/keys/mandos");
    await host.sh(`dpkg -i ${DEB}`);
    expect(await host.sh("mandos-unlock")).toBe(SECRET);
    expect(await host.sh("cd /etc/mandos-unlock/keys; stat -c %a . * | xargs")).toBe(
      "700 600 600 600 600",
    );
    expect(await host.sh("ls /etc/systemd/system/*.wants 2>/dev/null; true")).not.toContain(
      "mandos",
    );
    expect(await host.sh("dpkg --purge mandos-unlock 2>&1")).toContain("keeping the keys");
    expect([await sums("/etc/mandos-unlock/keys"), await sums("/etc/mandos/keys")]).toEqual([
      original,
      original,
    ]);
  },
);

labTest("the package rebuilds the image only if that would change the boot", async (lab) => {
  const { host } = await Guest.create(lab, { install: false });
  const rebuilds = async (command: string) =>
    (await host.sh(`dpkg ${command} 2>&1`)).includes("triggers for initramfs-tools");
  expect([await rebuilds(`-i ${DEB}`), await rebuilds(`-i ${DEB}`)]).toEqual([false, false]);
  await host.sh("echo 'wait = 600' >>/etc/mandos-unlock/mandos-unlock.conf");
  expect([await rebuilds(`-i ${DEB}`), await rebuilds("--purge mandos-unlock")]).toEqual([
    true,
    true,
  ]);
  await host.install(await lab.keys());
  expect(await rebuilds(`-i ${DEB}`)).toBe(true);
});

labTest("make install honours PREFIX and DESTDIR, and make uninstall spares keys", async (lab) => {
  const stage = `${lab.directory}/my stage`;
  const files = async () =>
    (await Bun.$`find ${stage} -type f -printf '%P\n'`.text()).trim().split("\n");
  for (const [prefix, hook, etc] of [
    ["/usr", "usr/share/initramfs-tools", "etc"],
    ["/usr/local", "etc/initramfs-tools", "etc"],
    ["/opt/m", "opt/m/share/initramfs-tools", "opt/m/etc"],
  ]) {
    await Bun.$`make -C ${PROJECT} install PREFIX=${prefix} DESTDIR=${stage}`.quiet();
    expect(await Bun.file(`${stage}/${hook}/hooks/mandos-unlock`).text()).toContain(
      `binary=${prefix}/sbin/mandos-unlock`,
    );
    expect(await Bun.$`${stage}${prefix}/sbin/mandos-unlock --version`.text()).toContain(version);
    expect(await Bun.$`${stage}${prefix}/sbin/mandos-unlock-server -v`.text()).toContain(version);
    expect(
      await Bun.file(`${stage}${prefix}/lib/systemd/system/mandos-unlock-server.service`).text(),
    ).toContain(`ExecStart=${prefix}/sbin/mandos-unlock-server`);
    await Bun.write(`${stage}/${etc}/mandos-unlock/keys/seckey.txt`, "precious");
    await Bun.$`make -C ${PROJECT} uninstall PREFIX=${prefix} DESTDIR=${stage}`.quiet();
    expect(await files()).toEqual([`${etc}/mandos-unlock/keys/seckey.txt`]);
    await Bun.$`rm -r ${stage}`;
  }
});

for (const source of ["an npm pack tarball", "a local git URL"]) {
  labTest(`installed by npm from ${source}, it fetches a secret`, async (lab) => {
    const prefix = `${lab.directory}/npm`;
    // The working tree as it is, without anything that has been built or installed.
    const copy = `${lab.directory}/source`;
    await Bun.$`mkdir ${copy} ${prefix}; git ls-files -coz --exclude-standard | tar --null --ignore-failed-read -cT- | tar -xC ${copy}`
      .cwd(PROJECT)
      .quiet();
    await Bun.$`git init -q && git add -A && git -c user.name=test -c user.email=test@example.invalid commit -qm test`.cwd(
      copy,
    );
    const tarball = async () =>
      `${copy}/${(await Bun.$`npm pack --silent`.cwd(copy).text()).trim().split("\n").at(-1)}`;
    const [place, spec] = source.includes("git")
      ? ["git+URL", `git+file://${copy}`]
      : ["./mandos-unlock-*.tgz", await tarball()];
    const guide = await Bun.file(`${PROJECT}/docs/install.md`).text();
    const [command] = new RegExp(`npm install -g .*${RegExp.escape(place)}`).exec(guide) ?? [""];
    await Bun.$`sh -c ${command.replace(place, spec)}`
      .env({ ...process.env, npm_config_prefix: prefix })
      .cwd(prefix)
      .quiet();
    await Bun.$`rm -rf ${copy}`;
    const installed = `${prefix}/lib/node_modules/mandos-unlock`;
    expect(existsSync(`${installed}/docs/install.md`)).toBe(true);
    expect(await Bun.$`find ${prefix} -mindepth 3 -name node_modules`.text()).toBe("");
    await lab.server({ secret: SECRET });
    expect(await (await lab.client()).sh("/lab/npm/bin/mandos-unlock")).toBe(SECRET);
  });
}

labTest(
  "the man page renders, and bash and zsh complete commands, flags and values",
  async (lab) => {
    const host = await lab.host({ layers: ["lintian", "zsh"] });
    await host.sh(`dpkg-deb --fsys-tarfile ${DEB} | tar -xhC / ./usr`);
    expect(await host.sh("man --warnings mandos-unlock 2>&1")).toMatch(
      /^MANDOS-UNLOCK\(8\)[\s\S]*--connect[\s\S]*KERNEL OPTIONS/,
    );
    for (const shell of ["bash --norc", "zsh -f"]) {
      const terminal = host.start(["script", "-qc", shell, "/dev/null"], {
        env: { TERM: "vt100" },
      });
      const load = shell.startsWith("bash")
        ? ". /usr/share/bash-completion/completions/mandos-unlock"
        : "bindkey -e; autoload compinit; compinit -u";
      terminal.type(`${load}; echo rea''dy\n`);
      await terminal.sees("ready");
      for (const [typed, completed] of [
        ["enr", "oll"],
        ["enroll --no-s", "sh"],
        ["check --keydir /et", "c"],
        ["--interface et", "h0"],
        ["keygen -T ed4", "48"],
      ]) {
        // Tab, then Ctrl-A to turn the completed line into one that prints itself.
        terminal.type(`mandos-unlock ${typed}\t\x01echo li''ne: \n`);
        expect((await terminal.sees(/line: mandos-unlock (.*?)\/?\r/))[1]).toBe(typed + completed);
      }
    }
  },
);

labTest("systemd accepts the units", async (lab) => {
  const { host } = await Guest.create(lab, { suite: "trixie", layers: [DRACUT_PACKAGES] });
  const units = "/usr/lib/systemd/system/mandos-unlock-*";
  expect(await host.sh(`ls ${units} | wc -l; systemd-analyze verify --man=no ${units} 2>&1`)).toBe(
    "4",
  );
});
