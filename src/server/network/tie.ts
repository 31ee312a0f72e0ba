/** Keeps the sockets tied to --interface. The kernel knows a link by a number, which a new one lacks. */
import { isLinkLocal } from "../../linux/address";
import type { Link } from "../../linux/netlink";
import { linkOf } from "../../linux/service";
import type { Settings } from "../config/settings";
import type { Helper } from "../helper";
import { log } from "../log";
import { followLinks } from "./links";
import type { Listening } from "./listener";

/** Empty for none. A link-local address ties a socket to its link too. */
export function tiedLink({ interface: link, address }: Settings): string {
  return link || (isLinkLocal(address) && address.split("%")[1]) || "";
}

export function stayTied(
  name: string,
  given: Listening[],
  helper: Helper,
  signal: AbortSignal,
): Promise<void> {
  let sockets = given;
  /** A socket of ours may be closed while its address is still to come. */
  let mustRenew = false;
  return followLinks(`listen on the new ${name}`, signal, async (links: Link[]): Promise<void> => {
    const index = links.find((link: Link): boolean => link.name === name)?.index;
    const isTied = ({ fd }: Listening): boolean => linkOf(fd) === index;
    if (index === undefined || sockets.every(isTied)) return;
    const [first] = sockets;
    try {
      if (!mustRenew) await helper.tieSockets();
    } catch (error) {
      // Moving a socket to another link takes CAP_NET_RAW. Tying a new one does not.
      if (!first?.renew) throw error;
      mustRenew = true;
    }
    if (mustRenew && first?.renew) sockets = [first.renew()];
    log("NOTICE", `${name} has come, and we listen on it`);
  });
}
