/** The server's Debian package, in throw-away roots. */
import { expect, labTest, SECRET } from "../rig";
import { enrolled, Ours, SERVER_DEB } from "./ours";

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
