/** Keeps the chosen links up while we run, reports which are usable, and undoes it all. */
import { causeOf } from "../../base/errors";
import { debug } from "../../base/log";
import { Bell } from "../../base/wait";
import type { UsableLink } from "../../channel/orders";
import { adoptStream } from "../../linux/adopt";
import { type Link, listLinks } from "../../linux/netlink";
import { openChangeFeed } from "../../linux/netlink-messages";
import type { Access, NetworkState } from "./access";
import { FirstFrames } from "./first-frames";
import { type HookSettings, Hooks } from "./hooks";
import { IpConfiguration } from "./ip-configuration";
import { RaisedLinks } from "./raised-links";
import { Routers } from "./routers";
import { Routes } from "./routes";
import { asUsable, explainNoLink, isChosen, mayRaise, type Selection } from "./selection";
import { capSysctl } from "./sysctl";

/** Notifications can be lost when they come in a burst, so we also look now and then. */
const RESCAN_MS = 1000;
const RESCAN_SOON_MS = 50;
/** Notices stay off the console; warnings and worse still show. */
const QUIET_CONSOLE_LEVEL = 5;

export interface NetworkSettings {
  selection: Selection;
  /** Missing when no hooks are to be run. */
  hooks: HookSettings | undefined;
  /** False to use the network only as it stands. */
  mayChange: boolean;
  /** Also get addresses as `ip=` says, through initramfs-tools. */
  configureIp: boolean;
  /** A named server may lie behind an IPv6 router. */
  needsRouter: boolean;
  delay: number;
}

export class Network implements Access {
  readonly routes: Routes | undefined;
  readonly #settings: NetworkSettings;
  readonly #raised = new RaisedLinks();
  readonly #routers = new Routers();
  readonly #firstFrames = new FirstFrames();
  readonly #ip = new IpConfiguration();
  readonly #changed = new Bell();
  readonly #stopping = new AbortController();
  readonly #hooks: Hooks | undefined;
  /** When the hooks ended or a link was last raised. Unset while the hooks run. */
  #delayFrom: number | undefined;
  #restoreConsole: (() => void) | undefined;
  #report: ((state: NetworkState) => void) | undefined;
  #lastReport = "";
  #watching: Promise<void> = Promise.resolve();

  constructor(settings: NetworkSettings) {
    this.#settings = settings;
    this.routes = settings.mayChange ? new Routes() : undefined;
    this.#hooks = settings.hooks && new Hooks(settings.hooks);
  }

  start(report: (state: NetworkState) => void): void {
    this.#report = report;
    this.#watching = this.#watch(this.#stopping.signal);
  }

  async restore(): Promise<void> {
    this.#stopping.abort();
    await this.#watching;
    this.routes?.releaseAll();
    if (this.#settings.mayChange) this.#routers.look();
    await this.#ip.restore();
    await this.#hooks?.stop();
    this.#raised.restore();
    this.#routers.restore();
    this.#restoreConsole?.();
  }

  async #watch(signal: AbortSignal): Promise<void> {
    if (this.#hooks) this.#routers.look();
    // Hooks come first because a bond can only take links that are down. Links that are up
    // already are used meanwhile.
    const hooks = Promise.resolve(this.#hooks?.start(signal)).then((): void => {
      this.#delayFrom = performance.now();
      this.#changed.ring();
    });
    let feed: Bun.Socket | undefined;
    const handlers: Bun.SocketHandler<undefined> = {
      data: (): void => this.#changed.ring(),
      close: (): void => {
        feed = undefined;
      },
    };
    while (!signal.aborted) {
      let pause = RESCAN_MS;
      try {
        feed ??= await adoptStream(openChangeFeed(), handlers);
        if (this.#scan(listLinks())) pause = RESCAN_SOON_MS;
      } catch (error) {
        debug(`cannot read the links: ${causeOf(error)}`);
      }
      await this.#changed.wait(signal, pause);
    }
    feed?.terminate();
    await hooks;
  }

  /** Returns true when something is due soon that no notification will announce. */
  #scan(links: Link[]): boolean {
    const { selection, mayChange, needsRouter, delay } = this.#settings;
    const chosen = links.filter((link: Link): boolean => isChosen(selection, link));
    const usable = chosen.flatMap((link: Link): UsableLink[] => {
      const one = asUsable(link);
      return one ? [this.#firstFrames.mark(one, link.received)] : [];
    });
    if (mayChange) this.#routers.note(links);
    if (mayChange && needsRouter) for (const link of chosen) this.#routers.hurry(link);
    const now = performance.now();
    let isRaising = false;
    if (this.#delayFrom !== undefined && mayChange) {
      const raisable = links.filter((link: Link): boolean => mayRaise(selection, link));
      isRaising = this.#raised.raise(raisable, (): void => {
        // Drivers chatter as links come up, all over the passphrase prompt.
        this.#restoreConsole ??= capSysctl("kernel/printk", QUIET_CONSOLE_LEVEL);
      });
      if (isRaising) this.#delayFrom = now;
      if (this.#settings.configureIp) this.#ip.start(links);
    }
    const isOverdue =
      !isRaising && now - (this.#delayFrom ?? Number.POSITIVE_INFINITY) >= delay * 1000;
    const isComingUp = usable.length === 0 && !isOverdue;
    if (!isComingUp) {
      this.#restoreConsole?.();
      this.#restoreConsole = undefined;
    }
    const problem = usable.length === 0 && isOverdue ? explainNoLink(selection, links) : undefined;
    const report = JSON.stringify([usable, problem]);
    if (report !== this.#lastReport) this.#report?.({ usable, problem, isComingUp });
    this.#lastReport = report;
    return isRaising || isComingUp;
  }
}
