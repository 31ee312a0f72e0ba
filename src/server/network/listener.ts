/** The listening sockets: our own, or those that we were handed. */
import { causeOf, codeOf, Exit, Fatal } from "../../base/errors";
import { type Endpoint, isIpv6, isLinkLocal } from "../../linux/address";
import {
  bindToLink,
  closeOnExec,
  descriptorLimit,
  descriptorOf,
  isIpv6Only,
  listenWithLongQueue,
  localEndpoint,
} from "../../linux/service";
import { keepAlive, limitSegments } from "../../linux/sockets";
import type { Policy } from "../../tls/priority";
import type { Registry } from "../clients/registry";
import type { Settings } from "../config/settings";
import { log } from "../log";
import { Crowd } from "./crowd";
import { type Service, Session } from "./session";

/** A whole site behind one NAT address may boot at once. */
const MOST_PER_ADDRESS = 1024;
const MOST_PER_KEY = 16;
const MOST_CONNECTIONS = 8192;
/** Descriptors that strangers cannot take from checkers and known clients. */
const SPARE_SHARE = 0.25;

export interface Listening extends Endpoint {
  /** False when IPv4 clients cannot reach it. */
  takesIpv4: boolean;
  fd: number;
  /** Closes it, and listens on the same port anew. A socket that we were handed lacks this. */
  renew?(): Listening;
}

type Socket = Bun.Socket<Session>;

export function causeOfBind(error: unknown): string {
  return BIND_ERRORS[codeOf(error)] ?? causeOf(error);
}

const BIND_ERRORS: Record<string, string> = {
  EADDRINUSE: "another program listens there",
  EADDRNOTAVAIL: "this machine has no such address",
  EAFNOSUPPORT: "this kernel has no IPv6; use --no-ipv6",
};

export function newService(registry: Registry, policy: Policy): Service {
  const most = Math.min(MOST_CONNECTIONS, Math.floor(descriptorLimit() * (1 - SPARE_SHARE)));
  return {
    registry,
    policy,
    strangers: new Crowd(MOST_PER_ADDRESS, most),
    known: new Crowd(MOST_PER_KEY, Number.POSITIVE_INFINITY),
  };
}

function handlers(service: () => Service): Bun.SocketHandler<Session> {
  return {
    open(socket: Socket): void {
      socket.setNoDelay(true);
      // A machine that loses power while it waits for approval sends no goodbye.
      keepAlive(descriptorOf(socket));
      socket.data = new Session(socket, service());
    },
    data: (socket: Socket, bytes: Buffer): void => socket.data.receive(bytes),
    drain: (socket: Socket): void => socket.data.flush(),
    end: (socket: Socket): void => socket.data?.peerLeft(),
    close: (socket: Socket): void => socket.data?.peerLeft(),
    error: (socket: Socket, error: Error): void => socket.data?.drop(causeOf(error)),
  };
}

function hostToBind({ address, interface: link, use_ipv6: usesIpv6 }: Settings): string {
  if (address === "") return usesIpv6 ? "::" : "0.0.0.0";
  if (!usesIpv6 && isIpv6(address)) {
    throw new Fatal(`${address} is an IPv6 address, but IPv6 is turned off`, Exit.usage);
  }
  if (!isLinkLocal(address) || address.includes("%")) return address;
  if (link === "")
    throw new Fatal(`the link-local address ${address} needs --interface`, Exit.usage);
  return `${address}%${link}`;
}

function finish(fd: number, link: string): Listening {
  try {
    if (link !== "") bindToLink(fd, link);
  } catch (error) {
    // mandos(8) promises to carry on.
    log(
      "ERROR",
      `cannot bind to the interface ${link}: ${causeOf(error)}; listening on all of them`,
    );
  }
  // The runtime asks for a queue of 511, which a crowd overflows, and each overflow costs a second.
  listenWithLongQueue(fd);
  const local = localEndpoint(fd);
  // Our post-quantum hello is larger than the smallest packet that every path carries.
  limitSegments(fd, local.address);
  return {
    ...local,
    fd,
    takesIpv4: !isIpv6(local.address) || (local.address === "::" && !isIpv6Only(fd)),
  };
}

/** `service` is first called in a later turn of the event loop. */
export function listen(settings: Settings, passed: number[], service: () => Service): Listening[] {
  const socket = handlers(service);
  if (passed.length > 0) {
    return passed.map((fd: number): Listening => {
      try {
        localEndpoint(fd);
        closeOnExec(fd);
        listenWithLongQueue(fd);
        const options: unknown = { fd, socket };
        Bun.listen(options as Bun.TCPSocketListenOptions<Session>);
        return finish(fd, settings.interface);
      } catch (error) {
        throw new Fatal(`cannot listen on descriptor ${fd}: ${causeOf(error)}`);
      }
    });
  }
  const hostname = hostToBind(settings);
  const open = (port: number): Listening => {
    let listener: Bun.TCPSocketListener<Session>;
    try {
      listener = Bun.listen({ hostname, port, socket });
    } catch (error) {
      throw new Fatal(`cannot listen on ${hostname} port ${port}: ${causeOfBind(error)}`);
    }
    const listening = finish(descriptorOf(listener), settings.interface);
    const renew = (): Listening => {
      listener.stop();
      return open(listening.port);
    };
    return { ...listening, renew };
  };
  return [open(settings.port ?? 0)];
}
