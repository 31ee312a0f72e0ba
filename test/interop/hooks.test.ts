/** Network hooks, as mandos-client(8mandos) describes them. */
import { expect, labTest, SECRET } from "../rig";

const HOOKS = "/lib/mandos/network-hooks.d";

labTest("hooks start before the links and stop afterwards, with their environment", async (lab) => {
  const server = await lab.server({ secret: SECRET });
  const host = await lab.client();
  const before = await host.networkState();
  const note = `echo "$(basename "$0") $1 $MODE $MANDOSNETHOOKDIR [$DEVICE] $VERBOSITY $DELAY [\${CONNECT-unset}]" >>/tmp/notes`;
  await host.write(
    `${HOOKS}/10-link`,
    `#!/bin/sh\n${note}; echo chatter
    case $1 in
      start) ip link set eth0 up; ip link add mv0 link eth0 type macvlan ;;
      stop) ip link delete mv0; ip link set eth0 down ;;
    esac`,
    "755",
  );
  for (const [name, mode] of [
    ["20-second", "755"],
    ["bad name", "755"],
    ["backup~", "755"],
    ["data", "644"],
  ]) {
    await host.write(`${HOOKS}/${name}`, `#!/bin/sh\n${note}`, mode);
  }
  const address = await server.address("mv0");
  expect(
    await host.unlock(["-i", "mv0", "-i", "eth9", "--delay", "7", "--debug", "-c", address]).text(),
  ).toBe(SECRET);
  const tail = `${HOOKS} [mv0,eth9] 1 7 [${address}]`;
  expect((await host.sh("cat /tmp/notes; rm /tmp/notes")).split("\n")).toEqual([
    `10-link start start ${tail}`,
    `20-second start start ${tail}`,
    `20-second stop stop ${tail}`,
    `10-link stop stop ${tail}`,
  ]);
  expect(await host.networkState()).toBe(before);
  await host.sh(`mkdir /own; cp ${HOOKS}/20-second /own`);
  expect(await host.unlock(["--network-hook-dir", "/own"]).text()).toBe(SECRET);
  expect(await host.sh("head -1 /tmp/notes")).toBe("20-second start start /own [] 0 2.5 [unset]");
});

labTest("hooks that fail, cannot run or hang do not stop the unlock", async (lab) => {
  await lab.server({ secret: SECRET });
  const host = await lab.client();
  await host.write(`${HOOKS}/1-fails`, "#!/bin/sh\nexit 3", "755");
  await host.write(`${HOOKS}/2-broken`, "#!/no/such/shell\n", "755");
  await host.write(`${HOOKS}/3-hangs`, "#!/bin/sh\ntrap '' TERM; sleep 999 & wait", "755");
  const run = host.unlock();
  expect(await run.text()).toBe(SECRET);
  for (const line of [
    "1-fails start failed with status 3",
    "2-broken",
    "3-hangs is still running",
    "3-hangs did not stop",
  ]) {
    expect(run.stderr).toContain(line);
  }
  expect(await host.sh("pgrep -c sleep || true")).toBe("0");
});

labTest("an image gets the files and modules that hooks ask for", async (lab) => {
  const host = await lab.client();
  await host.write("/etc/mandos/network-hooks.d/tunnel.conf", "PEER=1\n");
  await host.write(
    "/etc/mandos/network-hooks.d/tunnel",
    `#!/bin/sh
    . "$MANDOSNETHOOKDIR/tunnel.conf"
    case $MODE$PEER\${DELAY-} in
      files1) echo /usr/bin/ip; echo /etc/hosts /etc/tunnel-hosts; echo /no/such ;;
      modules1) echo tun ;;
    esac`,
    "755",
  );
  await host.sh("mkdir /image");
  const run = host.unlock(["--internal-image", "/image"]);
  expect(await run.text()).toContain(
    "program\t/usr/bin/ip\t/usr/bin/ip\nprogram\t/etc/hosts\t/etc/tunnel-hosts\nmodule\ttun",
  );
  expect(run.stderr).toContain("needs /no/such, which does not exist");
  expect(await host.sh(`ls /image${HOOKS}`)).toBe("tunnel\ntunnel.conf");
});

labTest("the stock hooks leave a link that has since been given an address", async (lab) => {
  const server = await lab.serverHost();
  const host = await lab.client();
  await host.sh(
    `mkdir -p ${HOOKS}; cd /project/hooks/network; cp 30-bridge links.sh ${HOOKS}; echo br0 eth0 >${HOOKS}/bridge.links`,
  );
  const run = host.unlock();
  await run.sees("no server seen");
  await host.sh("ip address add 192.0.2.2/24 dev br0");
  await server.start({ clients: [lab.section(SECRET)] });
  expect(await run.text()).toBe(SECRET);
  expect(await host.sh("ip -o link show up master br0")).toContain("eth0");
});
