/** The arm64 packages, with the server under qemu-user. */
import { expect, labTest, SECRET } from "../rig";
import { DEB } from "../rig/guest";
import { enrolled, Ours, SERVER_DEB } from "../server/ours";
import { QEMU_USER } from "./emulation";

const [CLIENT, SERVER] = [DEB, SERVER_DEB].map((path) => path.replace("amd64", "arm64"));

labTest("arm64: lintian is clean", async (lab) => {
  const host = await lab.host({ layers: ["lintian"], plugged: false });
  const flags = ["--allow-root", "--display-info", "--fail-on=error,warning"];
  const run = host.start(["lintian", ...flags, CLIENT, SERVER]);
  await run.bytes();
  expect(run.log).not.toMatch(/^[EW]:|unused-override/m);
});

labTest("arm64: the server serves, and takes commands", async (lab) => {
  const ours = await Ours.alone(lab, [], QEMU_USER);
  const { host } = ours;
  await host.write("/tmp/d/clients.conf", await enrolled(lab, "checker = true"));
  await host.sh(`dpkg-deb -x ${SERVER} /arm; chown -R daemon /tmp/d`);
  // Not as root, whose helper would start the binary again without the emulator.
  const arm = (...args: string[]) =>
    host.start([
      ...["setpriv", "--reuid=daemon", "--regid=daemon", "--clear-groups"],
      ...[
        "qemu-aarch64-static",
        "-L",
        "/usr/aarch64-linux-gnu",
        "/arm/usr/sbin/mandos-unlock-server",
      ],
      ...["--configdir=/tmp/d", "--statedir=/tmp/d", ...args],
    ]);
  await arm("--foreground", "--no-dbus", "--no-zeroconf", "--port=9601").sees(
    "listening on",
    180_000,
  );
  expect(await (await ours.ask()).text()).toBe(SECRET);
  await arm("disable", "client").bytes();
  expect(await ours.isServed()).toBe(false);
});
