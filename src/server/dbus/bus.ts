/** Our connection to the system bus. Secrets are served also while there is none. */
import { createConnection, type DBusConnection, type Message, messageType } from "dbus-native";
import { causeOf } from "../../base/errors";
import { onAbort, sleep } from "../../base/wait";
import type { Client } from "../clients/client";
import type { ClientEvent } from "../clients/keeper";
import { NotSaved } from "../clients/operations";
import type { Observer, Registry } from "../clients/registry";
import { describeCaller } from "../control/caller";
import { log } from "../log";
import { answer, BUS_NAME, clientSignal, MAX_LISTED, strangerSignal } from "./api";
import { BusError, type Signal } from "./objects";

const SYSTEM_BUS = "unix:path=/run/dbus/system_bus_socket";
const DAEMON = "org.freedesktop.DBus";
const NO_REPLY_EXPECTED = 1;
const RETRY_MS = 2000;
/** Signals are dropped beyond this, so that a bus that has stopped reading cannot fill our memory. */
const MAX_BACKLOG = 32 * 2 ** 20;

class Bus implements Observer {
  readonly #registry: Registry;
  readonly #connection: DBusConnection;
  readonly #replies = new Map<number, (reply: Message) => void>();
  readonly #lost = Promise.withResolvers<string>();
  #serial = 0;

  constructor(registry: Registry) {
    this.#registry = registry;
    this.#connection = createConnection({
      busAddress: process.env.DBUS_SYSTEM_BUS_ADDRESS || SYSTEM_BUS,
      authMethods: ["EXTERNAL"],
      plainValues: true,
      returnBigInt: true,
    });
    this.#connection.on("error", (error: Error): void => this.#lost.resolve(causeOf(error)));
    this.#connection.on("close", (): void => this.#lost.resolve("it closed the connection"));
    this.#connection.on("message", (message: Message): void => {
      if (message.type === messageType.methodCall) void this.#serve(message);
      else if (message.sender === DAEMON) this.#replies.get(message.replySerial ?? 0)?.(message);
    });
  }

  /** Resolves to the cause. */
  get lost(): Promise<string> {
    return this.#lost.promise;
  }

  #send(message: Message): number {
    this.#serial = (this.#serial % 0xffffffff) + 1;
    if (!this.#connection.stream.destroyed)
      this.#connection.message({ ...message, serial: this.#serial });
    return this.#serial;
  }

  #ask(member: string, signature: string = "", ...body: unknown[]): Promise<unknown> {
    const { promise, resolve, reject } = Promise.withResolvers<unknown>();
    const to = { destination: DAEMON, path: "/org/freedesktop/DBus", interface: DAEMON, member };
    const serial = this.#send({
      type: messageType.methodCall,
      ...to,
      ...(signature && { signature, body }),
    });
    this.#replies.set(serial, (reply: Message): void => {
      this.#replies.delete(serial);
      if (reply.type === messageType.error) reject(new Error(String(reply.body?.[0])));
      else resolve(reply.body?.[0]);
    });
    return promise;
  }

  async claimName(): Promise<void> {
    const [DO_NOT_QUEUE, PRIMARY_OWNER] = [4, 1];
    await this.#ask("Hello");
    if ((await this.#ask("RequestName", "su", BUS_NAME, DO_NOT_QUEUE)) !== PRIMARY_OWNER) {
      throw new Error(`another server has the name ${BUS_NAME}, and mandos-ctl talks to that one`);
    }
  }

  async #serve(call: Message): Promise<void> {
    let reply: Message;
    try {
      // Debian's bus policy, which comes with mandos-ctl, also admits the user that checkers run as.
      if ((await this.#ask("GetConnectionUnixUser", "s", call.sender)) !== 0) {
        throw new BusError("AccessDenied", "only root may use the Mandos server");
      }
      const pid = await this.#ask("GetConnectionUnixProcessID", "s", call.sender).catch(
        (): number => 0,
      );
      const caller = {
        registry: this.#registry,
        by: `${describeCaller(0, Number(pid))} over D-Bus`,
      };
      reply = { type: messageType.methodReturn, ...(await answer(caller, call)) };
    } catch (error) {
      const other = error instanceof NotSaved ? "IOError" : "Failed";
      const errorName = `${DAEMON}.Error.${error instanceof BusError ? error.kind : other}`;
      reply = { type: messageType.error, errorName, signature: "s", body: [causeOf(error)] };
    }
    if ((call.flags ?? 0) & NO_REPLY_EXPECTED) return;
    this.#send({ ...reply, replySerial: call.serial, destination: call.sender });
  }

  #emit(make: () => Signal | undefined): void {
    const signal = this.#connection.stream.writableLength > MAX_BACKLOG ? undefined : make();
    if (!signal) return;
    const { signature, body, ...head } = signal;
    this.#send({ type: messageType.signal, ...head, ...(signature && { signature, body }) });
  }

  clientEvent(client: Client, event: ClientEvent): void {
    if (this.#registry.size <= MAX_LISTED)
      this.#emit((): Signal | undefined => clientSignal(client, event));
  }

  stranger(keyId: string, address: string): void {
    this.#emit((): Signal => strangerSignal(keyId, address));
  }

  /** A mandos-monitor that outlives a restart follows these. */
  tellOfAll(type: "added" | "removed"): void {
    for (const client of this.#registry.list()) this.clientEvent(client, { type });
  }

  close(): void {
    if (!this.#connection.stream.destroyed) this.#connection.end();
  }
}

/** Stays on the bus until an abort. `tried` is called after each attempt to get the name. */
export async function serveBus(
  registry: Registry,
  signal: AbortSignal,
  tried: () => void,
): Promise<void> {
  let complaint = "";
  const attend = async (bus: Bus): Promise<string> => {
    const problem = await Promise.race([bus.claimName(), bus.lost]);
    if (problem) return problem;
    log(complaint ? "NOTICE" : "INFO", `on the system bus as ${BUS_NAME}`);
    complaint = "";
    registry.observer = bus;
    bus.tellOfAll("added");
    tried();
    const forget = onAbort(signal, (): void => {
      bus.tellOfAll("removed");
      registry.observer = undefined;
      bus.close();
    });
    return bus.lost.finally(forget);
  };
  while (!signal.aborted) {
    let bus: Bus | undefined;
    let cause: string;
    try {
      bus = new Bus(registry);
      cause = await attend(bus);
    } catch (error) {
      cause = causeOf(error);
    }
    registry.observer = undefined;
    bus?.close();
    if (cause !== complaint && !signal.aborted) {
      log(
        "ERROR",
        `cannot use the system bus: ${cause}; trying again, and serving without it (see --no-dbus)`,
      );
    }
    complaint = cause;
    tried();
    await sleep(RETRY_MS, signal);
  }
}
