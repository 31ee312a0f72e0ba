/** Host names to addresses. libc's resolver would need files and further sockets. */
import type { NameService } from "../channel/orders";
import type { Place } from "../channel/status";
import { askNameServer } from "./name-server";

/** A server that gives no verdict moves to the end of `servers`, for the next name. */
async function askInTurn(servers: Place[], name: string, usesTcp: boolean): Promise<string[]> {
  for (const server of [...servers]) {
    const [six, four] = await Promise.all([
      askNameServer(server, { type: "AAAA", name }, usesTcp),
      askNameServer(server, { type: "A", name }, usesTcp),
    ]);
    const addresses = [...(six ?? []), ...(four ?? [])];
    if (addresses.length > 0 || (six && four)) return addresses;
    servers.push(...servers.splice(servers.indexOf(server), 1));
  }
  return [];
}

/** Empty when the name leads nowhere. */
export async function lookUp(host: string, service: NameService): Promise<string[]> {
  const { hosts, search, dots, usesTcp } = service;
  const servers = [...service.servers];
  const listed = hosts.flatMap(({ name, address }: NameService["hosts"][0]): string[] =>
    name === host ? [address] : [],
  );
  if (listed.length > 0) return listed;
  // RFC 6761 §6.3.
  if (/(^|\.)localhost\.?$/i.test(host)) return ["::1", "127.0.0.1"];
  const searched = (host.endsWith(".") ? [] : search).map(
    (domain: string): string => `${host}.${domain}`,
  );
  for (const name of host.split(".").length > dots ? [host, ...searched] : [...searched, host]) {
    const addresses = await askInTurn(servers, name.replace(/\.$/, ""), usesTcp);
    if (addresses.length > 0) return addresses;
  }
  return [];
}
