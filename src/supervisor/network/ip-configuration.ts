/** Runs initramfs-tools' own DHCP or static set-up in the background, and takes it away again. */
import { existsSync, rmSync } from "node:fs";
import { causeOf } from "../../base/errors";
import { listIfPresent, readIfPresent } from "../../base/files";
import { debug, say } from "../../base/log";
import { type RunOptions, run } from "../../base/programs";
import { canonicalAddress } from "../../linux/address";
import { type Link, LinkFlag, listLinks, setLinkUp } from "../../linux/netlink";
import { connectedAddresses, reliedOn } from "./in-use";

const HELPER = "/usr/lib/mandos-unlock/configure-ip";
/** The helper's notes for "undo". There are none if someone else, such as dropbear, got the lease. */
const NOTES = "/run/mandos-unlock/ip";
const UNDO_DEADLINE_MS = 10_000;

async function runHelper(mode: "configure" | "undo", options: RunOptions): Promise<void> {
  const { output, errors } = await run([HELPER, mode], options);
  debug(`${HELPER} ${mode}: ${output} ${errors}`);
}

/** A root on iSCSI or NBD holds a connection by the time that we end. */
function isLeaseInUse(): boolean {
  const leases = listIfPresent("/run")
    .filter((name: string): boolean => /^net6?-.*\.conf$/.test(name))
    .map((name: string): string => readIfPresent(`/run/${name}`) ?? "");
  const connected = connectedAddresses();
  return [...leases.join("\n").matchAll(/^IPV[46]ADDR='?([\da-f.:]+)/gm)].some(
    ([, address = ""]: RegExpExecArray): boolean =>
      connected.has(canonicalAddress(address) ?? address),
  );
}

export class IpConfiguration {
  readonly #stopping = new AbortController();
  #before: Link[] = [];
  #running: Promise<void> | undefined;

  start(links: Link[]): void {
    if (this.#running) return;
    this.#before = links;
    this.#running = runHelper("configure", { signal: this.#stopping.signal });
  }

  async restore(): Promise<void> {
    if (!this.#running) return;
    this.#stopping.abort();
    await this.#running;
    if (!existsSync(NOTES)) return;
    try {
      if (process.env.BOOT !== "nfs") {
        if (!isLeaseInUse())
          await runHelper("undo", { signal: AbortSignal.timeout(UNDO_DEADLINE_MS) });
        this.#lowerLinks();
      }
      rmSync(NOTES, { recursive: true, force: true });
    } catch (error) {
      say(`cannot undo the IP configuration: ${causeOf(error)}`);
    }
  }

  #lowerLinks(): void {
    const links = listLinks();
    for (const link of links) {
      const before = this.#before.find(({ index }: Link): boolean => index === link.index);
      if (before && !(before.flags & LinkFlag.up) && !reliedOn(before, link, links)) {
        setLinkUp(link.index, false);
      }
    }
  }
}
