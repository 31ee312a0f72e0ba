/**
 * ciao's mDNS responder (RFC 6762) on one link. ciao does the protocol: probing, renaming,
 * announcing and answering. We give it the addresses and sockets, because its own sockets join
 * IPv6 groups on the default link only, hear all links, and take unicast packets from Avahi.
 * That goes through its inner methods, so its version is pinned.
 */
import { hostname } from "node:os";
import { getResponder, type Responder } from "@homebridge/ciao";
import { MDNSServer } from "@homebridge/ciao/lib/MDNSServer";
import { type NetworkInterface, NetworkManager } from "@homebridge/ciao/lib/NetworkManager";
import { causeOf } from "../../base/errors";
import { type Endpoint, isIpv6, MDNS_IPV4, MDNS_IPV6 } from "../../linux/address";
import { adoptDatagrams } from "../../linux/adopt";
import { openMulticast, sendDatagram } from "../../linux/sockets";
import { log, warnOfStranger } from "../log";

/** A link, and the addresses at which clients on it can reach us. */
export interface Place {
  index: number;
  name: string;
  ipv6?: string | undefined;
  ipv4?: string | undefined;
}

interface CiaoSocket {
  send(bytes: Buffer, port: number, address: string, done: (error?: unknown) => void): void;
  close(): void;
}

interface ManagerInside {
  restrictedInterfaces: string[];
  getCurrentNetworkInterfaces(): Promise<Map<string, NetworkInterface>>;
}

interface ServerInside {
  networkManager: NetworkManager & { getInterfaceMap(): Map<string, Place> };
  sockets: Map<string, CiaoSocket>;
  bound: boolean;
  closed: boolean;
  suppressUnicastResponseFlag: boolean;
  bind(): Promise<void>;
  handleMessage(link: string, bytes: Buffer, sender: Endpoint, family: "IPv4" | "IPv6"): void;
}

const ECHOES = 16;
const places = new Map<string, Place>();

// ciao reports on the console, with names from the network in it.
for (const method of ["log", "warn", "error"] as const) {
  console[method] = (text: unknown): void => warnOfStranger(`mDNS: ${text}`);
}

(NetworkManager.prototype as unknown as ManagerInside).getCurrentNetworkInterfaces =
  async function (this: ManagerInside): Promise<Map<string, NetworkInterface>> {
    const place = places.get(this.restrictedInterfaces[0] ?? "");
    // The mask only serves ciao to tell links apart, which our sockets do.
    const rest = { loopback: false, mac: "", ip4Netmask: "255.255.255.255" };
    return new Map(place && [[place.name, { ...place, ...rest } as NetworkInterface]]);
  };

async function openSocket(server: ServerInside, place: Place, group: Endpoint): Promise<void> {
  const isSix = isIpv6(group.address);
  const fd = openMulticast(group, place.index, true);
  // ciao knows the echo of its own packets over IPv4 only.
  const sent: Buffer[] = [];
  const hear = (bytes: Buffer, address: string, port: number): void => {
    if (isSix && sent.some((ours: Buffer): boolean => ours.equals(bytes))) return;
    server.handleMessage(place.name, bytes, { address, port }, isSix ? "IPv6" : "IPv4");
  };
  const socket = await adoptDatagrams(fd, hear);
  server.sockets.set(isSix ? `${place.name}/6` : place.name, {
    send(bytes: Buffer, port: number, address: string, done: (error?: unknown) => void): void {
      if (sent.push(bytes) > ECHOES) sent.shift();
      try {
        sendDatagram(
          fd,
          bytes,
          { address: address.replace(/%.*/, "").toLowerCase(), port },
          place.index,
        );
      } catch (error) {
        // As good as lost on the way, which the protocol allows for.
        log("DEBUG", `cannot send mDNS on ${place.name}: ${causeOf(error)}`);
      }
      done();
    },
    close: (): void => socket.close(),
  });
  if (server.closed) socket.close();
}

(MDNSServer.prototype as unknown as ServerInside).bind = async function (
  this: ServerInside,
): Promise<void> {
  // RFC 6762 §15.1: a responder that shares the port must not ask for unicast answers.
  this.suppressUnicastResponseFlag = true;
  await this.networkManager.waitForInit();
  this.bound = true;
  for (const place of this.networkManager.getInterfaceMap().values() as Iterable<Place>) {
    try {
      if (place.ipv6) await openSocket(this, place, MDNS_IPV6);
      if (place.ipv4) await openSocket(this, place, MDNS_IPV4);
    } catch (error) {
      log("ERROR", `cannot open an mDNS socket on ${place.name}: ${causeOf(error)}`);
    }
  }
};

/** Returns the function that withdraws the announcement. */
export function announceOn(place: Place, serviceName: string, port: number): () => Promise<void> {
  places.set(place.name, place);
  const responder: Responder = getResponder({ interface: place.name });
  // ciao would split the name into labels at a dot.
  let name = serviceName.replaceAll(".", "_");
  // A host name of our own, since an Avahi daemon here would defend the machine's against us.
  const machine = hostname()
    .replace(/\..*/, "")
    .replace(/[^\w-]/g, "-")
    .slice(0, 40);
  const service = responder.createService({
    name,
    type: "mandos",
    port,
    hostname: `${machine}-mandos-${port}`,
    // RFC 6763 §6.7. ciao takes an empty TXT record that it hears for a conflict with its own.
    txt: { txtvers: 1 },
  });
  // ciao looks addresses up under the name of the socket when it announces, and finds none for IPv6.
  const aaaaRecord = service.aaaaRecord.bind(service);
  service.aaaaRecord = (): ReturnType<typeof aaaaRecord> => aaaaRecord(place.name);
  service.on("name-change", (next: string): void => {
    log("WARNING", `the name "${name}" is taken on ${place.name}; using "${next}"`);
    name = next;
  });
  let isWithdrawn = false;
  service.advertise().then(
    (): void => void (isWithdrawn || log("INFO", `announced as "${name}" on ${place.name}`)),
    (error: unknown): void => log("ERROR", `cannot announce on ${place.name}: ${causeOf(error)}`),
  );
  return async (): Promise<void> => {
    isWithdrawn = true;
    await Promise.allSettled([service.destroy()]);
    await Promise.allSettled([responder.shutdown()]);
    places.delete(place.name);
  };
}
