/** The server's Debian package, in throw-away roots. */
import { expect, labTest, SECRET } from "../rig";
import { absent, enrolled, Ours, SERVER_DEB, STATE } from "./ours";

const UNIT = "/usr/lib/systemd/system/mandos-unlock-server";

labTest("systemd accepts the units, and rates the service as confined", async (lab) => {
  const host = await lab.host({ layers: ["systemd"], plugged: false });
  await host.sh(`dpkg -i ${SERVER_DEB}`);
  expect(await host.sh(`systemd-analyze verify --man=no ${UNIT}.service ${UNIT}.socket 2>&1`)).toBe(
    "",
  );
  const report = await host.sh(`systemd-analyze security --offline=yes ${UNIT}.service`);
  expect(Number(/Overall exposure level.*: ([\d.]+)/.exec(report)?.[1])).toBeLessThan(4);
});

labTest("purging Debian's package loses no secret, setting or disable", async (lab) => {
  const ours = await Ours.alone(lab, [enrolled(lab), absent("off")]);
  const { host } = ours;
  await host.sh(
    `dpkg -i ${SERVER_DEB}; echo 'statedir = /var/lib/mandos' >>/etc/mandos/mandos.conf`,
  );
  const files = () => host.sh("cat /etc/mandos/clients.conf /etc/mandos/mandos.conf");
  const before = await files();
  await ours.startPlain();
  await ours.order("disable", "off");
  await host.sh("dpkg --purge mandos; test ! -e /etc/mandos/clients.conf");
  const reload = ours.command(["reload"]);
  expect(await reload.status).toBe(2);
  await ours.stop();
  await ours.startPlain();
  expect(ours.process.log).toContain("clients.conf is missing, so we use our copy of it");
  expect(ours.process.log).not.toContain("system bus");
  expect([await ours.isServed(), (await ours.listed("off")).state]).toEqual([true, "disabled"]);
  expect(await host.sh(`runuser -u _mandos -- grep -rl secret ${STATE} 2>&1 || true`)).toMatch(
    /^(grep: .*\n?)+$/,
  );
  await host.sh(/with: (cp .*)/.exec(reload.log)?.[1] ?? "false");
  expect([await files(), await host.sh("stat -c %a /etc/mandos/clients.conf")]).toEqual([
    before,
    "600",
  ]);
  await ours.order("reload");
  await host.sh(": >/etc/mandos/clients.conf");
  await ours.order("reload");
  expect(await host.sh(`cat ${STATE}/last-good/*`)).toContain("[client]");
});

for (const how of ["mandos.conf", "a flag"]) {
  labTest(`after a purge, the state that ${how} led to is found, and the settings`, async (lab) => {
    const ours = await Ours.alone(lab, []);
    const setting = how === "a flag" ? "" : "statedir = /srv/state";
    await ours.host.sh(
      `dpkg -i ${SERVER_DEB}; cd /etc/mandos; rm clients.conf; echo ${setting} >>mandos.conf`,
    );
    await ours.host.write("/etc/mandos/clients.d/a.conf", await enrolled(lab));
    await ours.startPlain([], ...(setting ? [] : ["--statedir=/srv/state"]));
    await ours.order("disable", "client", "--statedir=/srv/state");
    await ours.host.sh("dpkg --purge mandos");
    expect(await ours.command(["reload"]).status).toBe(2);
    await ours.stop();
    await ours.startPlain();
    expect(ours.process.log).toContain("mandos.conf is missing, so we use our copy of it");
    expect([await ours.isServed(), (await ours.listed("client")).state]).toEqual([
      false,
      "disabled",
    ]);
    await ours.stop();
    await ours.host.sh(": >/etc/mandos/clients.conf");
    expect(await ours.launch().status).toBe(2);
    expect(ours.process.log).toContain("kept its state in /srv/state");
  });
}

labTest("a new server starts without a file, and takes a client", async (lab) => {
  const ours = new Ours(lab, await lab.host({ plugged: false }));
  await ours.host.sh(`dpkg --purge mandos; dpkg -i ${SERVER_DEB}`);
  await ours.startPlain([], "--no-zeroconf");
  await ours.command(["add"], await enrolled(lab, "checker = true")).bytes();
  await ours.stop();
  expect(await (await ours.startPlain([], "--no-zeroconf")).isServed()).toBe(true);
});

labTest("the package works without Debian's, and a purge keeps the state", async (lab) => {
  const ours = new Ours(lab, await lab.host({ up: true }));
  const { host } = ours;
  await host.sh(`
    cp /usr/sbin/mandos-ctl /usr/local/sbin/
    dpkg --purge mandos; rm -rf /var/lib/mandos; userdel _mandos`);
  await ours.startBus();
  await host.sh(`dpkg -i ${SERVER_DEB}`);
  await ours.configure(enrolled(lab));
  const server = host.start(["mandos-unlock-server", "--debug", "--port", "9601"]);
  await server.sees("listening on");
  expect(await (await ours.ask()).text()).toBe(SECRET);

  // Our bus policy lets root alone hear the signals.
  const listen = `
import dbus, dbus.mainloop.glib, gi.repository.GLib as glib
bus, loop = dbus.SystemBus(mainloop=dbus.mainloop.glib.DBusGMainLoop()), glib.MainLoop()
bus.add_signal_receiver(lambda *_: print("heard"), "PropertiesChanged")
bus.add_signal_receiver(loop.quit, "Over")
print("ready", flush=True)
loop.run()`;
  const listeners = ["root", "nobody", "_mandos"].map((user) =>
    host.start(["runuser", "-u", user, "--", "python3", "-c", listen]),
  );
  for (const listener of listeners) await listener.sees("ready");
  await ours.ctl("--disable", "client");
  await host.sh("dbus-send --system / test.Test.Over");
  const heard = await Promise.all(
    listeners.map(async (one) => (await one.text()).includes("heard")),
  );
  expect(heard).toEqual([true, false, false]);

  await host.sh("dpkg --purge mandos-unlock-server");
  expect(await host.sh("cat /var/lib/mandos/state.1")).toContain('"enabled":false');
});
