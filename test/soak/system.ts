/** The running system of a random machine: its disks, its files, its image and its network. */
import { type Host, type Lab, QUICK } from "../rig";
import { emptyDisk, FAST_KDF, luks } from "../rig/disks";
import { DRACUT_PACKAGES, Guest } from "../rig/guest";
import { attachDisks, ROOT_OPTION, SETTINGS, setKernelOptions } from "../rig/running";
import { buildBesideTpm, changeTpm } from "./chip";
import { addOthers } from "./others";
import { hasMandosKeys, type Recipe } from "./recipe";
import { type Addresses, DATA_KEY, KEYS, TYPED } from "./surroundings";

const TOOLS = "gnupg,keyutils,isc-dhcp-client";
const KEY_FILE = "/etc/data.key";

const hasDracut = ({ system }: Recipe) => system.endsWith("dracut");

const LINKS: Partial<Record<Recipe["links"], string>> = {
  eth0: "interface = eth0",
  eth1: "interface = eth1",
  vmbr0: "interface = vmbr0",
  bridge: "bridge = br0 eth0 eth1",
  bond: "bond = bond0 eth0",
  vlan: "vlan = vlan7 eth0 7\ninterface = vlan7",
};

const IP: Record<Recipe["ip"], string> = {
  none: "",
  dhcp: "ip=dhcp",
  fixed: "ip=192.0.2.2::192.0.2.1:255.255.255.0::eth0:off:192.0.2.1",
  "other address": "ip=192.0.2.3::192.0.2.1:255.255.255.0::eth0:off:192.0.2.1",
  "no gateway": "ip=192.0.2.2:::255.255.255.0::eth0:off",
  off: "ip=off",
};

function settingsOf({ links, server, settings, agent, tpm }: Recipe, { ipv4, ipv6 }: Addresses) {
  const named: Partial<Record<Recipe["server"], string>> = {
    "server=ipv4": `server = ${ipv4}:9601`,
    "connect=ipv6": `connect = [${ipv6}]:9601`,
    "connect=name": "connect = keys.example:9601",
  };
  const further = settings === "none" ? "" : settings;
  const sealing = tpm === "none" ? "" : tpm.startsWith("PCR") ? "tpm-pcrs = 7" : "tpm = yes";
  return [LINKS[links], named[server], further, sealing, `agent = ${agent}`, "retry = 2"].join(
    "\n",
  );
}

export function kernelOptionsOf(recipe: Recipe, { ipv4 }: Addresses) {
  const { ip, option, server, change } = recipe;
  return [
    ROOT_OPTION,
    "net.ifnames=0",
    IP[ip],
    hasDracut(recipe) && !/none|off/.test(ip) && "rd.neednet=1",
    option !== "none" && option,
    server === "kernel=ipv4" && `mandos=connect:${ipv4}:9601`,
    change === "mandos=off" && change,
  ]
    .filter(Boolean)
    .join(" ");
}

async function crypttabOf(host: Host, recipe: Recipe) {
  const { source, tries, keyscript, slot, second } = recipe;
  const common = ["luks", hasDracut(recipe) ? "x-initrd.attach" : "initramfs"];
  if (tries !== "default") common.push(`tries=${tries}`);
  const script = keyscript === "ours" ? "/usr/sbin/mandos-unlock" : keyscript;
  const scripted = keyscript === "none" ? common : [...common, `keyscript=${script}`];
  const root = [
    "root",
    {
      label: "LABEL=vault",
      uuid: `UUID=${await host.sh("cryptsetup luksUUID /dev/vda")}`,
      path: "/dev/disk/by-label/vault",
      device: "/dev/vda",
    }[source],
    keyscript === "decrypt_gnupg" ? "/etc/root.gpg" : "none",
    slot === "typed" ? [...scripted, "key-slot=0"] : scripted,
  ].join(" ");
  if (second === "none") return root;
  if (second === "key file") return `${root}\ndata LABEL=data ${KEY_FILE} ${common}`;
  return `${root}\ndata LABEL=data none ${keyscript === "decrypt_gnupg" ? common : scripted}`;
}

async function addKey(host: Host, device: string, key: string) {
  await host.write("/tmp/key", key);
  await host.sh(`cryptsetup luksAddKey ${FAST_KDF} -d - ${device} /tmp/key`, TYPED);
}

async function enrolDisks(host: Host, { key, second, keyscript }: Recipe) {
  await attachDisks(host, [luks("vault", TYPED), luks("data", TYPED, emptyDisk("files"))]);
  await addKey(host, "/dev/vda", KEYS[key]);
  if (second === "same key") await addKey(host, "/dev/vdb", KEYS[key]);
  if (second === "own key") await addKey(host, "/dev/vdb", DATA_KEY);
  await host.write(KEY_FILE, TYPED, "600");
  await host.write("/etc/cryptsetup-initramfs/conf-hook", `KEYFILE_PATTERN=${KEY_FILE}\n`);
  if (keyscript === "decrypt_gnupg")
    await host.sh(
      `gpg -q --batch --passphrase '${TYPED}' --s2k-count 65536 -c >/etc/root.gpg`,
      TYPED,
    );
}

/** A system that asks for a lease in vain takes its fixed address. */
async function connect(lab: Lab, host: Host, { running, dhcp }: Recipe) {
  await lab.plug(host, "eth0", { up: true });
  await lab.plug(host, "eth1", { lan: "other", up: true });
  if (running === "lease" && dhcp === "yes") return host.sh("dhclient -1 eth0 >/dev/null 2>&1");
  const link = running === "bridge" ? "vmbr0" : "eth0";
  if (running === "bridge") {
    await host.sh(`ip link add vmbr0 type bridge mcast_snooping 0
      echo 0 >/proc/sys/net/ipv6/conf/vmbr0/accept_dad; ip link set eth0 master vmbr0; ip link set vmbr0 up`);
    await host.linkLocal(link);
  }
  return host.sh(`ip address add 192.0.2.2/24 dev ${link}; ip route add default via 192.0.2.1
    echo nameserver 192.0.2.1 >/etc/resolv.conf`);
}

async function changeAfterBuild(lab: Lab, guest: Guest, { change }: Recipe) {
  const { host } = guest;
  if (change === "settings") await host.sh(`echo 'delay = 5' >>${SETTINGS}`);
  if (change === "new keys") await host.install(await lab.keys({ args: QUICK }));
  if (change === "slot removed") await host.sh("cryptsetup luksKillSlot -q /dev/vda 1");
  if (change === "slot added") await addKey(host, "/dev/vda", "a colleague's");
  if (change === "crypttab") await host.sh("sed -i -E '1s/ [^ ]+/ LABEL=data/' /etc/crypttab");
  if (change !== "binary lost") return;
  await host.sh("mv /usr/sbin/mandos-unlock /tmp");
  await guest.build();
  await host.sh("mv /tmp/mandos-unlock /usr/sbin");
}

export async function runningSystem(lab: Lab, recipe: Recipe, addresses: Addresses) {
  const network = /none|off/.test(recipe.ip)
    ? "--omit 'network systemd-networkd network-manager'"
    : "--add systemd-networkd";
  const guest = await Guest.create(lab, {
    suite: recipe.system === "Debian 12" ? "bookworm" : "trixie",
    layers: hasDracut(recipe) ? [DRACUT_PACKAGES, TOOLS] : [TOOLS],
    keys: hasMandosKeys(recipe),
    settings: settingsOf(recipe, addresses),
    dracut: hasDracut(recipe) ? `--install '/etc/crypttab ${KEY_FILE}' ${network}` : undefined,
  });
  const { host } = guest;
  await enrolDisks(host, recipe);
  await addOthers(lab, host, recipe);
  await host.write("/etc/crypttab", `${await crypttabOf(host, recipe)}\n`);
  if (recipe.links === "DEVICE=eth1")
    await host.sh("echo DEVICE=eth1 >>/etc/initramfs-tools/initramfs.conf");
  const tpm = await buildBesideTpm(lab, guest, recipe);
  await connect(lab, host, recipe);
  await setKernelOptions(host, kernelOptionsOf(recipe, addresses));
  await changeAfterBuild(lab, guest, recipe);
  return { guest, tpm: tpm && (await changeTpm(lab, host, tpm, recipe)) };
}
