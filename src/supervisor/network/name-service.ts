/** hosts(5) and resolv.conf(5), read for the worker. */
import { statSync } from "node:fs";
import { causeOf, codeOf } from "../../base/errors";
import { readIfPresent, readLimited } from "../../base/files";
import { debug } from "../../base/log";
import { decodeText } from "../../base/text";
import type { NameService, UsableLink } from "../../channel/orders";
import type { Place } from "../../channel/status";
import { canonicalAddress, isHost, isIpv6 } from "../../linux/address";
import { inInitramfs } from "../../linux/initramfs";

/** As in libc. */
const MAX_SERVERS = 3;
const MAX_SEARCH = 6;
/** Of each family, for each name. */
const MAX_HOSTS = 64;
const MAX_FILE_LENGTH = 64 * 2 ** 20;
const HOSTS = "/etc/hosts";

function textOf(path: string): string {
  try {
    return decodeText(readLimited(path, MAX_FILE_LENGTH));
  } catch (error) {
    if (codeOf(error) !== "ENOENT") debug(`cannot read ${path}: ${causeOf(error)}`);
    return "";
  }
}

const wordsOf = (line: string): string[] =>
  line
    .replace(/[#;].*/, "")
    .trim()
    .split(/\s+/);
const folded = (name: string): string => name.toLowerCase().replace(/\.$/, "");

/** A list of blocked names can be long, so only the lines that mention ours are taken apart. */
function readHosts(names: string[]): NameService["hosts"] {
  const text = textOf(HOSTS);
  const hosts: NameService["hosts"] = [];
  for (const name of names) {
    const room = { six: MAX_HOSTS, four: MAX_HOSTS };
    const mention = new RegExp(`[ \\t]${RegExp.escape(folded(name))}.*`, "gi");
    for (const { index, 0: rest } of text.matchAll(mention)) {
      const [first = "", ...aliases] = wordsOf(
        text.slice(text.lastIndexOf("\n", index) + 1, index) + rest,
      );
      const address = aliases.map(folded).includes(folded(name)) && canonicalAddress(first);
      if (address && room[isIpv6(address) ? "six" : "four"]-- > 0) hosts.push({ name, address });
    }
  }
  return hosts;
}

function nameServer(text: string, links: UsableLink[]): Place[] {
  const [host = "", zone] = text.split("%");
  const address = canonicalAddress(host);
  const link = links.find(
    ({ name, index }: UsableLink): boolean => zone === name || zone === `${index}`,
  );
  return address ? [{ address, port: 53, link: link?.index ?? 0 }] : [];
}

/** Under dracut, systemd-networkd takes a lease, but as a rule nothing writes resolv.conf. */
function resolverText(): string {
  const text = textOf("/etc/resolv.conf");
  if (/^\s*nameserver\s/m.test(text) || !inInitramfs()) return text;
  const state = textOf("/run/systemd/netif/state");
  const field = (name: string): string => new RegExp(`^${name}=(.*)`, "m").exec(state)?.[1] ?? "";
  const servers = field("DNS").replace(/\S+/g, "\nnameserver $&");
  return `${field("DOMAINS").replace(/^./, "search $&")}\n${text}${servers}`;
}

function readResolver(links: UsableLink[]): Omit<NameService, "hosts"> {
  const [, domain = ""] = /\.(.*)/.exec(readIfPresent("/proc/sys/kernel/hostname") ?? "") ?? [];
  const resolver = { servers: [] as Place[], search: [domain], dots: 1, usesTcp: false };
  for (const [keyword, ...values] of resolverText().split("\n").map(wordsOf)) {
    if (keyword === "nameserver" && resolver.servers.length < MAX_SERVERS)
      resolver.servers.push(...nameServer(values[0] ?? "", links));
    if (keyword === "search" || keyword === "domain") resolver.search = values;
    if (keyword !== "options") continue;
    resolver.dots = Number(/\bndots:(\d+)/.exec(values.join(" "))?.[1] ?? resolver.dots);
    resolver.usesTcp ||= values.includes("use-vc");
  }
  if (resolver.servers.length === 0) resolver.servers = nameServer("127.0.0.1", links);
  return { ...resolver, search: resolver.search.filter(isHost).slice(0, MAX_SEARCH) };
}

function stampOf(path: string): string {
  try {
    const { ino, size, ctimeMs } = statSync(path);
    return `${ino} ${size} ${ctimeMs}`;
  } catch {
    return "";
  }
}

export class NameFiles {
  readonly #names: string[];
  #known: { stamp: string; hosts: NameService["hosts"] } | undefined;

  constructor(names: string[]) {
    this.#names = names;
  }

  read(links: UsableLink[]): NameService {
    const stamp = stampOf(HOSTS);
    if (this.#known?.stamp !== stamp) this.#known = { stamp, hosts: readHosts(this.#names) };
    return { hosts: this.#known.hosts, ...readResolver(links) };
  }
}
