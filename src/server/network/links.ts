/** Follows this machine's links as they come and go. */
import { causeOf } from "../../base/errors";
import { Bell } from "../../base/wait";
import { adoptStream } from "../../linux/adopt";
import { type Link, listLinks } from "../../linux/netlink";
import { openChangeFeed } from "../../linux/netlink-messages";
import { log } from "../log";

/** In case the kernel's notifications were lost. */
const RESCAN_MS = 15_000;

/** Calls `update` at once and after each change, until the abort. `purpose` is for its errors. */
export async function followLinks(
  purpose: string,
  signal: AbortSignal,
  update: (links: Link[]) => Promise<void>,
): Promise<void> {
  const changed = new Bell();
  let isStale = false;
  let complaint = "";
  let feed: Bun.Socket | undefined;
  const handlers: Bun.SocketHandler<undefined> = {
    data(): void {
      isStale = true;
      changed.ring();
    },
    close(): void {
      feed = undefined;
    },
  };
  while (!signal.aborted) {
    isStale = false;
    try {
      feed ??= await adoptStream(openChangeFeed(), handlers);
      await update(listLinks());
      complaint = "";
    } catch (error) {
      if (complaint !== causeOf(error)) log("ERROR", `cannot ${purpose}: ${causeOf(error)}`);
      complaint = causeOf(error);
    }
    if (!isStale) await changed.wait(signal, RESCAN_MS);
  }
  feed?.terminate();
}
