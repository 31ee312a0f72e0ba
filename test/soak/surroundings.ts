/** The router and the servers around a random machine. Its eth0 is on "lan", its eth1 on "other". */
import { isBundle } from "../../src/volumes/bundle";
import { type Host, type Lab, SECRET } from "../rig";
import { sharesOf } from "../rig/shares";
import type { Recipe } from "./recipe";

/** It is in slot 0 of every volume, and no server has it. */
export const TYPED = "what a person knows";
export const KEYS = { text: SECRET, newline: `${SECRET}\n`, binary: `${SECRET}\0\x01` };
export const DATA_KEY = `${SECRET} for data`;

export interface Addresses {
  ipv4: string;
  /** Link-local. */
  ipv6: string;
}

function secretOf({ key, second }: Recipe) {
  if (second !== "own key") return KEYS[key];
  return `mandos-unlock-bundle 1\n${btoa(KEYS[key])} root\n${btoa(DATA_KEY)} data\n`;
}

export function placeOf({ place }: Recipe) {
  if (place === "behind a router") return { lan: "far", subnet: "198.51.100" };
  return { lan: place === "eth1" ? "other" : "lan", subnet: "192.0.2" };
}

async function startRouter(lab: Lab, recipe: Recipe, server: string) {
  const router = await lab.router();
  const range = recipe.dhcp === "yes" ? " --dhcp-range=192.0.2.50,192.0.2.60" : "";
  const names = `--host-record=keys.example,${server} --host-record=tang.example,${placeOf(recipe).subnet}.7`;
  const command = `dnsmasq -d --no-ping --no-resolv ${names}${range}`;
  await router.start(command.split(" ")).sees("started");
}

async function startOurs(host: Host, section: string, args: string[]) {
  await host.write("/etc/mandos/clients.conf", `[DEFAULT]\nchecker = true\n${section}`, "600");
  const command = [
    "/project/dist/mandos-unlock-server",
    "--foreground",
    "--no-dbus",
    "--port=9601",
  ];
  await host.start([...command, ...args]).sees("listening");
}

/** The first server's section, and those of the servers beside it. */
async function sectionsOf(lab: Lab, recipe: Recipe) {
  const { state, shares } = recipe;
  const secret = state === "stale" ? "stale" : secretOf(recipe);
  const lines = [
    ...(state === "disabled" ? ["enabled = no"] : []),
    ...(state === "approval" ? ["approved_by_default = no", "approval_delay = PT1H"] : []),
  ];
  if (shares === "none") return [await lab.section(secret, ...lines)];
  const dealer = await lab.host({ plugged: false });
  // `enroll` makes the bundle itself.
  await dealer.write("/tmp/root", KEYS[recipe.key]);
  await dealer.write("/tmp/data", DATA_KEY);
  const volumes = isBundle(Buffer.from(secret))
    ? ["--volume=root=/tmp/root", "--volume=data=/tmp/data"]
    : [];
  const deal = () => sharesOf(lab, dealer, secret, 2, 3, ...volumes);
  const [first, ...rest] = await deal();
  const others =
    shares === "another enrolment's"
      ? [(await deal())[1]]
      : { all: rest, two: [rest[1]], one: [], twins: [first] }[shares];
  return [[first, ...lines].join("\n"), ...others];
}

export async function surround(lab: Lab, recipe: Recipe): Promise<Addresses> {
  const { place, state, program } = recipe;
  const { lan } = placeOf(recipe);
  const isFar = lan === "far";
  const ipv4 = isFar ? "198.51.100.2" : "192.0.2.9";
  await startRouter(lab, recipe, ipv4);
  const options = { lan, up: true, addresses: [`${ipv4}/24`] };
  const [section, ...others] = await sectionsOf(lab, recipe);
  const args = place === "IPv4 only" ? ["--no-ipv6"] : [];
  const announce = place !== "unannounced";
  const isDebians = program === "debian" && state !== "down";
  const host = isDebians
    ? (await lab.server({ ...options, clients: [section], args, announce })).host
    : await lab.host(options);
  if (!isDebians && state !== "down")
    await startOurs(host, section, announce ? args : [...args, "--no-zeroconf"]);
  if (isFar) await host.sh("ip route add default via 198.51.100.1");
  if (state === "beside a stale one") await lab.server({ secret: "stale" });
  for (const other of others) await lab.server({ clients: [other] });
  return { ipv4, ipv6: await host.linkLocal() };
}
