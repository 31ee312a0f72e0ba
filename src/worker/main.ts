/** The unprivileged process: the only one that parses bytes from the network. */
import { causeOf } from "../base/errors";
import { FrameReader } from "../channel/frames";
import type { Order, Suspect } from "../channel/orders";
import { dropPrivileges } from "../linux/privileges";
import type { TangRequest } from "../volumes/clevis/pin";
import { Connector } from "./connector";
import { Contest, type Field, type Running } from "./contest";
import type { Protocol } from "./protocol";
import { sendReport } from "./report";

/** Each protocol is loaded only if it is used. */
class Worker {
  readonly #field: Field;
  /** By protocol, or by the ID of a request to Tang. */
  readonly #contests = new Map<string, Running>();
  #requests: string[] = [];

  constructor({ job, links, areComing, wanted }: Order & { type: "start" }) {
    const connector = new Connector(job.isHeld, (address: string): void => {
      for (const { race } of this.#contests.values()) race.routeFreed(address);
    });
    connector.links = links;
    this.#field = { job, connector, links, areComing, wanted, names: undefined };
  }

  async start(suspects: Suspect[]): Promise<void> {
    const { job } = this.#field;
    const debug = (message: string): void => {
      if (job.debug) sendReport({ type: "debug", message });
    };
    if (!job.keys) sendReport({ type: "ready", keyId: "" });
    if (job.keys || job.discover)
      this.#begin("mandos", await (await import("./mandos/protocol")).mandos(job, suspects, debug));
    if (!job.luksrku) return;
    this.#begin("luksrku", (await import("./luksrku/protocol")).luksrku(job.luksrku, job, debug));
    const { timeout } = job.luksrku;
    if (timeout) setTimeout((): void => this.#end("luksrku"), timeout * 1000);
  }

  async obey(order: Order): Promise<void> {
    const field = this.#field;
    const { connector } = field;
    const contests = [...this.#contests.values()];
    if (order.type === "leased") connector.leaseGranted(order.id, order.isOnlyRoute);
    if (order.type === "released") connector.leaseEnded(order.id);
    if (order.type === "path") connector.pathGiven(order.id, order.path);
    if (order.type === "ping") sendReport({ type: "pong" });
    if (order.type === "tang") await this.#askTang(order.requests);
    if (order.type === "want") {
      field.wanted = order.wanted;
      for (const contest of contests) contest.wantChanged();
    }
    if (order.type === "names") {
      field.names = order.names;
      for (const contest of contests) contest.namesChanged();
    }
    if (order.type === "links") {
      field.links = connector.links = order.links;
      field.areComing = order.areComing;
      for (const contest of contests) contest.linksChanged();
    }
  }

  async #askTang(requests: TangRequest[]): Promise<void> {
    const { tang } = await import("./tang/protocol");
    const ids = requests.map(({ id }: TangRequest): string => id);
    for (const id of this.#requests) if (!ids.includes(id)) this.#end(id);
    for (const request of requests)
      if (!this.#requests.includes(request.id)) this.#begin(request.id, tang(request));
    this.#requests = ids;
  }

  #begin<Reply>(key: string, protocol: Protocol<Reply>): void {
    this.#contests.set(key, new Contest(protocol, this.#field));
  }

  #end(key: string): void {
    this.#contests.get(key)?.stop();
    this.#contests.delete(key);
  }
}

function crash(error: unknown): never {
  sendReport({ type: "crashed", message: causeOf(error) });
  process.exit(1);
}

async function work(): Promise<number> {
  if (!dropPrivileges()) sendReport({ type: "unconfined" });
  const frames = new FrameReader();
  let worker: Worker | undefined;
  for await (const chunk of Bun.stdin.stream()) {
    for (const { message } of frames.push(chunk)) {
      const order = message as Order;
      if (order.type === "start") {
        worker = new Worker(order);
        await worker.start(order.suspects);
      } else await worker?.obey(order);
    }
  }
  return 0;
}

/** Runs until the supervisor closes the pipe or dies. */
export function main(): Promise<number> {
  process.on("uncaughtException", (error: unknown): void => crash(error));
  process.on("unhandledRejection", (error: unknown): void => crash(error));
  return work().catch(crash);
}
