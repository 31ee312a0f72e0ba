/** Works out the boot's network, and which of the running system's links can stand in for it. */
import { readIfPresent } from "../../../base/files";
import { isIpv6 } from "../../../linux/address";
import { type Link, LinkFlag, listLinks } from "../../../linux/netlink";
import { IMAGE_HOOK_DIRECTORY } from "../../../settings/table";
import { asUsable, isChosen, mayRaise, namedLinks } from "../../../supervisor/network/selection";
import { broadcasts, selectionOf, wantsAddress } from "../../../supervisor/session";
import { STOCK_HOOKS } from "../../image/plan";
import { type Doubt, type Problem, SAFE_TIMEOUT_S } from "../finding";
import type { Drivers } from "../image/drivers";
import type { Stage } from "../image/stage";
import type { Reading } from "../inside";
import { lastValue, switchOf, valuesOf } from "../options";
import { type BootLink, bootLinks } from "./boot-links";
import { type IpOption, parseIpOption } from "./ip-option";
import { leaseOf } from "./leases";
import { compareLegs, type Leg, nicsOf, runningLegs } from "./legs";
import type { HeldLink, Source } from "./paths";
import { advertised, configured, leasedAddresses, ONCE_ATTENDED, standIns } from "./sources";

export interface NetworkPlan {
  links: HeldLink[];
  /** The boot's /etc/resolv.conf, and what only a boot can show of it. */
  resolver: { text: string; doubts: Doubt[] };
  /** Why links are missing from the plan. They matter only if no server is reached. */
  obstacles: Problem[];
}

const IPV6_OFF_BY_SYSCTL = /^sysctl[./]net[./]ipv6[./]conf[./][^./]+[./]disable_ipv6=1$/;
const DRACUT_NETWORKING: string[] = [
  "/lib/systemd/systemd-networkd",
  "/usr/sbin/NetworkManager",
  "/sbin/ifup",
];

function ipOptions(stage: Stage, { settings, variables }: Reading, options: string[]): IpOption[] {
  const given = valuesOf(options, "ip");
  const parse = (text: string): IpOption | IpOption[] =>
    parseIpOption(text, variables.DEVICE) ?? [];
  if (stage.isDracut) {
    if (!DRACUT_NETWORKING.some((path: string): boolean => stage.has(path))) return [];
    if (!switchOf(options, "rd.neednet")) return [];
    return (given.length > 0 ? given : ["dhcp"]).flatMap(parse);
  }
  const isWanted = wantsAddress(settings) || stage.has("/scripts/init-premount/dropbear");
  return isWanted ? [given.at(-1) ?? variables.IP].flatMap(parse) : [];
}

/**
 * The links, with "" for all, on which the image's systemd-networkd allows neither a link-local
 * address nor a router's advertisement. Newer versions do that for a fixed address in ip=.
 */
function bareLinks(stage: Stage, options: string[]): string[] {
  const generator = stage.read("/lib/systemd/systemd-network-generator");
  if (!stage.has("/lib/systemd/systemd-networkd") || !generator?.includes("LinkLocalAddressing"))
    return [];
  return valuesOf(options, "ip").flatMap((text: string): string | [] => {
    const ip = parseIpOption(text, "");
    return ip?.fixed ? ip.device : [];
  });
}

function generalDoubts(stage: Stage, { settings: { timeout } }: Reading): Doubt[] {
  const stock: string[] = Object.values(STOCK_HOOKS);
  const hooks = stage
    .list(IMAGE_HOOK_DIRECTORY)
    .filter(
      (name: string): boolean =>
        !stock.includes(name) && stage.isExecutable(`${IMAGE_HOOK_DIRECTORY}/${name}`),
    );
  const doubts: Doubt[] = [];
  if (hooks.length > 0) {
    const cause = `the network hook ${hooks.join(", ")} cannot be run on a running system`;
    doubts.push({ kind: "hooks", cause, remedy: ONCE_ATTENDED });
  }
  if (timeout !== undefined && timeout < SAFE_TIMEOUT_S) {
    const cause = `the boot gives up after ${timeout} s, and a cold link may take longer`;
    doubts.push({ kind: "timeout", cause, remedy: `raise timeout to ${SAFE_TIMEOUT_S}` });
  }
  return doubts;
}

function resolverOf(stage: Stage, ips: IpOption[], running: Link[]): NetworkPlan["resolver"] {
  const own = stage.text("/etc/resolv.conf");
  // configure-ip writes the file under initramfs-tools, unless the image has one.
  if (own !== "" || ips.length === 0) return { text: own, doubts: [] };
  const [ip] = ips;
  const [leased] = running.filter((link: Link): boolean => leasedAddresses(link).length > 0);
  const lease = leased && !ip?.fixed ? leaseOf(leased) : undefined;
  const servers = stage.isDracut ? [] : ((lease ?? ip)?.nameServers ?? []);
  if (servers.length > 0 || (ip?.fixed && !stage.isDracut)) {
    const lines = servers.map((address: string): string => `nameserver ${address}\n`);
    return {
      text: `${lines.join("")}${lease?.domain ? `search ${lease.domain}\n` : ""}`,
      doubts: [],
    };
  }
  const text =
    readIfPresent("/run/systemd/resolve/resolv.conf") ?? readIfPresent("/etc/resolv.conf");
  const cause =
    "the boot needs a name server, and the running system's is not known to be given to it";
  const remedy = `name the server by its address, list it in /etc/hosts, or ${ONCE_ATTENDED}`;
  return { text: text ?? "", doubts: [{ kind: "lease", cause, remedy }] };
}

function whyUnmatched({ name, legs }: BootLink, all: Link[]): Problem {
  const nic = all.find(({ index }: Link): boolean => index === legs[0]?.nic);
  if (nic && !(nic.flags & LinkFlag.up)) {
    const remedy = `if the server is there, run ip link set ${nic.name} up, and check again`;
    return { cause: `the boot would use ${name}, which is down now and is left so`, remedy };
  }
  if (nic && !(nic.flags & LinkFlag.carrier))
    return { cause: `the boot would use ${name}, which has no carrier`, remedy: "check the cable" };
  return {
    cause: `the boot would use ${name}, and no running link with an address has its NIC and VLAN tags`,
    remedy: "give the boot the running system's path with the bond and vlan settings",
  };
}

function whyAbsent(name: string, boot: BootLink[], nics: Link[]): Problem {
  const index = nics.find((nic: Link): boolean => nic.name === name)?.index;
  const owner = boot.find(
    ({ isBuilt, legs }: BootLink): boolean =>
      isBuilt && legs.some(({ nic }: Leg): boolean => nic === index),
  );
  if (owner)
    return {
      cause: `${name} will be a part of ${owner.name} at boot`,
      remedy: `name ${owner.name} in its place`,
    };
  const have = boot.map((one: BootLink): string => one.name).join(", ") || "none";
  return {
    cause: `${name} will not exist at boot, where the links are: ${have}`,
    remedy: "name one of those as the interface, or build it with the bond, vlan or bridge setting",
  };
}

export async function planNetwork(
  stage: Stage,
  drivers: Drivers,
  reading: Reading,
  options: string[],
): Promise<NetworkPlan> {
  const { settings } = reading;
  const all = listLinks();
  const nics = nicsOf(all);
  const ips = ipOptions(stage, reading, options);
  const hasOwnNetworking = stage.isDracut && ips.length > 0;
  const [boot, obstacles] = await bootLinks(nics, {
    stage,
    drivers,
    settings,
    options,
    hasOwnNetworking,
  });
  const bootMac = lastValue(options, "BOOTIF")
    ?.replace(/^\w+-|-/g, "")
    .toLowerCase();
  for (const ip of ips)
    ip.device ||= boot.find(({ mac }: BootLink): boolean => mac === bootMac)?.name ?? "";
  const selection = selectionOf(settings);
  const hasIpv6 =
    !switchOf(options, "ipv6.disable") &&
    !switchOf(options, "ipv6.disable_ipv6") &&
    !options.some((word: string): boolean => IPV6_OFF_BY_SYSCTL.test(word));
  const bare = bareLinks(stage, options);
  const isBare = (name: string): boolean => bare.includes(name) || bare.includes("");
  const general = generalDoubts(stage, reading);
  const running = all.filter((link: Link): boolean => link.master === 0 && !!asUsable(link));
  const leaseCount = running.filter(
    (link: Link): boolean => leasedAddresses(link).length > 0,
  ).length;

  const hold = (
    link: Link,
    name: string,
    sources: Source[],
    rest: Pick<HeldLink, "isChosen" | "ports" | "doubts">,
  ): HeldLink => ({
    index: link.index,
    name,
    linkLocal: hasIpv6 && !isBare(name) ? asUsable(link)?.linkLocal : undefined,
    hasIpv4: sources.some(({ address }: Source): boolean => !isIpv6(address)),
    // Over IPv6 the boot asks from its link-local address, so no other may stand in for that.
    subnets: sources.filter(
      ({ address }: Source): boolean =>
        !isIpv6(address) || (hasIpv6 && !!asUsable(link)?.linkLocal),
    ),
    epoch: "",
    sources: sources.filter(({ address }: Source): boolean => hasIpv6 || !isIpv6(address)),
    ...rest,
  });
  const match = (one: BootLink, link: Link): HeldLink[] => {
    const own = ips.flatMap((ip: IpOption): Source[] =>
      // dracut asks for a lease on every link.
      configured(ip, one, link, ip.fixed ? boot.length > 1 : leaseCount > 1 && !stage.isDracut),
    );
    const isUp = one.isBuilt || mayRaise(selection, one) || own.length > 0;
    return runningLegs(link, all, nics).flatMap((leg: Leg): HeldLink[] => {
      const causes = one.legs
        .map((mine: Leg): string[] | undefined => compareLegs(mine, leg))
        .find(Boolean);
      if (!causes || !isUp) return [];
      const doubts = causes.map(
        (cause: string): Doubt => ({
          kind: "link",
          cause: `${one.name} may not work at boot: ${cause}`,
          remedy: ONCE_ATTENDED,
        }),
      );
      const rest = {
        isChosen: isChosen(selection, one),
        ports: leg.ports,
        doubts: [...general, ...doubts],
      };
      return [hold(link, one.name, [...own, ...(isBare(one.name) ? [] : advertised(link))], rest)];
    });
  };

  const links: HeldLink[] = [];
  for (const one of boot) {
    const held = running.flatMap((link: Link): HeldLink[] => match(one, link));
    if (held.length === 0 && isChosen(selection, one)) {
      const stays = {
        cause: `the boot would leave ${one.name} down`,
        remedy: 'put it before "none" in the interface setting',
      };
      obstacles.push(one.isBuilt || mayRaise(selection, one) ? whyUnmatched(one, all) : stays);
    }
    links.push(...held);
  }
  const hooks = general.find(({ kind }: Doubt): boolean => kind === "hooks");
  // A hook may build any link, and give it any address.
  for (const link of hooks ? running : []) {
    if (!hooks || link.flags & LinkFlag.loopback) continue;
    const sources = [false, true].flatMap((six: boolean): Source[] => standIns(link, six, hooks));
    links.unshift(
      hold(link, link.name, sources, {
        isChosen: isChosen(selection, link),
        ports: [],
        doubts: general,
      }),
    );
  }
  for (const name of hooks ? [] : namedLinks(selection)) {
    if (!boot.some((one: BootLink): boolean => one.name === name))
      obstacles.push(whyAbsent(name, boot, nics));
  }
  for (const { name, linkLocal, isChosen: isUsed } of hasIpv6 ? links : []) {
    if (linkLocal || !isUsed) continue;
    if (isBare(name)) {
      obstacles.push({
        cause: `with a fixed address in ip=, systemd-networkd gives ${name} no IPv6 link-local address`,
        remedy: "name each server by an address that the fixed one reaches, or take ip= out",
      });
      continue;
    }
    const cause = `the boot would look for servers on ${name} by IPv6, which is off there now`;
    obstacles.push({
      cause,
      remedy: "turn it on for the check, or name a server by its IPv4 address",
    });
  }
  const needsAddress = broadcasts(settings) || settings.clevis;
  if (needsAddress && ips.length === 0)
    obstacles.push({
      cause: `the boot gets no IPv4 address, which ${settings.clevis ? "Tang may need" : "luksrku needs"}`,
      remedy: stage.isDracut ? "install dracut-network, and boot with rd.neednet=1" : "correct ip=",
    });
  if (!hasIpv6) obstacles.push({ cause: "a kernel option turns IPv6 off", remedy: "take it out" });
  return { links, resolver: resolverOf(stage, ips, running), obstacles };
}
