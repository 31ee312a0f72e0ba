/** What only a boot can show counts as proven once a boot has shown it. */
import {
  expectVerdicts,
  powerOff,
  ROOT_OPTION,
  runningMachine,
  setKernelOptions,
  withOptions,
} from "../rig/running";
import { bindInGuest, Tang, tangHost } from "../rig/tang";
import { bootTest, expect, SECRET } from "./rig";

const RECORD = "/run/initramfs/network-unlock.json";

bootTest("the last boot proves a lease that the running system does not have", async (lab) => {
  const server = await lab.server({
    secret: SECRET,
    addresses: ["192.0.2.1/24", "192.0.2.9/24"],
    layers: ["dnsmasq-base"],
  });
  const dnsmasq = "dnsmasq -d --no-ping --no-resolv --dhcp-range=192.0.2.50,192.0.2.60";
  await server.host.start(dnsmasq.split(" ")).sees("started");
  const guest = await runningMachine(lab, { settings: "connect = 192.0.2.1:9601\nretry = 1" });
  const { host } = guest;
  await host.sh("ip address add 192.0.2.2/24 dev eth0");
  const options = `${ROOT_OPTION} net.ifnames=0`;
  await setKernelOptions(host, options);
  const UNPROVEN = /UNPROVEN network .* needs a DHCP lease/;
  await expectVerdicts(host, [[":", UNPROVEN]]);

  const machine = await guest.boot({ append: options });
  await machine.reachesRoot();
  const record = await machine.sh(`cat ${RECORD}`);
  expect(JSON.parse(record).volumes).toEqual([{ name: "root", address: "192.0.2.1" }]);
  await host.write(RECORD, record);
  await expectVerdicts(host, [
    [":", /READY: this machine will unlock unattended$/m],
    [withOptions("ip=:::::eth0:bootp"), UNPROVEN],
    [withOptions("mandos=connect:192.0.2.9:9601"), UNPROVEN],
    [`sed -i 's/"version":1/"version":2/' ${RECORD}`, UNPROVEN],
  ]);
});

bootTest("a boot through a Tang server's address proves nothing about its name", async (lab) => {
  const dnsmasq = "dnsmasq -d --no-ping --no-resolv --host-record=tang.example,192.0.2.7";
  const router = await lab.router();
  await router.start(`${dnsmasq} --dhcp-range=192.0.2.50,192.0.2.60`.split(" ")).sees("started");
  const server = await tangHost(lab, "192.0.2.7");
  const tang = await Tang.create(server);
  await tang.serve(server);
  const guest = await runningMachine(lab, { keys: false, settings: "clevis = yes\nretry = 2" });
  const { host } = guest;
  await host.sh("cp /dev/vda /lab/unbound");
  await bindInGuest(server, host, "/dev/vda", "tang", tang.at("http://192.0.2.7"));
  const options = `${ROOT_OPTION} net.ifnames=0`;
  await setKernelOptions(host, options);
  const machine = await guest.boot({ append: options, disks: await powerOff(lab, host) });
  await machine.reachesRoot();
  await host.write(RECORD, await machine.sh(`cat ${RECORD}`));

  await lab.plug(host, "eth0", { up: true, addresses: ["192.0.2.2/24"] });
  await host.sh("echo nameserver 192.0.2.1 >/etc/resolv.conf");
  await expectVerdicts(host, [[":", /READY: this machine will unlock unattended$/m]]);
  await host.sh("cat /lab/unbound >/dev/vda");
  await bindInGuest(server, host, "/dev/vda", "tang", tang.at("http://tang.example"));
  await expectVerdicts(host, [[":", /UNPROVEN network .* name server/]]);
});
