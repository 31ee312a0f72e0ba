/** Raises links, and puts each back as it was. Links are known by index, which a rename keeps. */
import { existsSync } from "node:fs";
import { causeOf, codeOf } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import { debug, say } from "../../base/log";
import { inInitramfs } from "../../linux/initramfs";
import { isUp, type Link, listLinks, setLinkUp } from "../../linux/netlink";
import { reliedOn } from "./in-use";
import { capSysctl } from "./sysctl";

/** Whoever took a link down may be about to rename or enslave it. */
const GRACE_AFTER_DOWN_MS = 500;
const UDEV_PATIENCE_MS = 10_000;
const RETRY_AFTER_FAILURE_MS = 5000;

interface Tracked {
  /** As we first saw it. */
  found: Link;
  downSince: number | undefined;
  wasUp: boolean;
  failedAt?: number;
  raised?: boolean;
  restoreDad?: (name: string) => void;
}

const dadSetting = (link: Link): string => `net/ipv6/conf/${link.name}/accept_dad`;

/** Linux before 6.2 cannot rename a link that is up, and the real system expects udev's name. */
function awaitsUdev(link: Link): boolean {
  if (!inInitramfs() || !existsSync("/run/udev/control")) return false;
  const record = readIfPresent(`/run/udev/data/n${link.index}`);
  return record === undefined || /^E:ID_(RENAMING|PROCESSING)=1/m.test(record);
}

export class RaisedLinks {
  readonly #tracked = new Map<number, Tracked>();

  /** Raises those of `links` that are down and due. Returns true while one is on its way up. */
  raise(links: Link[], beforeEach: () => void): boolean {
    const now = performance.now();
    let isRaising = false;
    for (const link of links) {
      const tracked = this.#tracked.get(link.index) ?? {
        found: link,
        downSince: now,
        wasUp: false,
      };
      this.#tracked.set(link.index, tracked);
      if (isUp(link)) {
        tracked.wasUp = true;
        tracked.downSince = undefined;
        continue;
      }
      tracked.downSince ??= now;
      if (now - (tracked.failedAt ?? Number.NEGATIVE_INFINITY) < RETRY_AFTER_FAILURE_MS) continue;
      const patience = tracked.wasUp
        ? GRACE_AFTER_DOWN_MS
        : awaitsUdev(link)
          ? UDEV_PATIENCE_MS
          : 0;
      if (now - tracked.downSince >= patience) {
        beforeEach();
        this.#raiseOne(link, tracked);
      }
      isRaising ||= tracked.failedAt === undefined;
    }
    return isRaising;
  }

  #raiseOne(link: Link, tracked: Tracked): void {
    try {
      // Duplicate address detection takes a second or two, for an address made from our own MAC.
      tracked.restoreDad ??= capSysctl(dadSetting(link), 0);
      setLinkUp(link.index, true);
      tracked.raised = true;
      tracked.wasUp = true;
      tracked.downSince = undefined;
      debug(`raised ${link.name}`);
    } catch (error) {
      const hint = codeOf(error) === "EPERM" ? "only root may do that" : causeOf(error);
      if (tracked.failedAt === undefined) say(`cannot bring up ${link.name}: ${hint}`);
      tracked.failedAt = performance.now();
    }
  }

  restore(): void {
    // Stacked links are younger than those below them, so this order frees the lower ones.
    for (const [index, { found, raised, restoreDad }] of [...this.#tracked].reverse()) {
      if (!restoreDad) continue;
      try {
        const all = listLinks();
        const link = all.find((other: Link): boolean => other.index === index);
        if (!link) continue;
        restoreDad(dadSetting(link));
        if (!raised || isUp(found)) continue;
        const reason = reliedOn(found, link, all);
        debug(reason ? `leaving ${link.name} up: ${reason}` : `taking ${link.name} down`);
        if (!reason) setLinkUp(index, false);
      } catch (error) {
        say(`cannot restore ${found.name}: ${causeOf(error)}`);
      }
    }
    this.#tracked.clear();
  }
}
