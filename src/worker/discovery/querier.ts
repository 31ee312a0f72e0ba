/** Runs multicast-dns over a socket of ours, and keeps from it what it should not decode. */
import { EventEmitter } from "node:events";
import { encode, type Question } from "dns-packet";
import multicastDns, { type MulticastDNS, type Options, type ResponsePacket } from "multicast-dns";
import { causeOf } from "../../base/errors";
import type { Endpoint } from "../../linux/address";
import { sift } from "../dns-sieve";

const HEADER_LENGTH = 12;
/** RFC 6762 §17. */
const MAX_PACKET_LENGTH = 9000;
/** A flood on one socket must leave time for the others, and for the handshakes. */
const BUSY_MS_PER_SECOND = 200;

/**
 * The library splits a name at every dot, but an instance's label may hold one. In a question this
 * character stands for such a dot. No name may hold it (RFC 6763 §4.1.1), and no length is as high.
 */
export const DOT_IN_LABEL = "\x7f";

function restoreDots(question: Buffer): Buffer {
  for (let at = question.indexOf(DOT_IN_LABEL, HEADER_LENGTH); at >= 0; ) {
    question.write(".", at);
    at = question.indexOf(DOT_IN_LABEL, at);
  }
  return question;
}

export interface GroupSocket {
  /** Throws when the datagram cannot be sent. */
  send(bytes: Buffer): void;
  close(): void;
}

export interface QuerierEvents {
  response(packet: ResponsePacket, sender: string): void;
  /** A response was dropped unread. */
  overrun(): void;
  debug(message: string): void;
}

type Sent = (error: unknown, length?: number) => void;

/** All of node:dgram's socket that the library uses when it neither binds nor joins a group. */
class Adapter extends EventEmitter {
  constructor(readonly socket: GroupSocket) {
    super();
  }

  send(
    bytes: Buffer,
    _offset: number,
    length: number,
    _port: number,
    _to: string,
    sent: Sent,
  ): void {
    try {
      this.socket.send(restoreDots(bytes));
    } catch (error) {
      sent(error);
      return;
    }
    sent(null, length);
  }

  close(): void {
    this.socket.close();
  }
}

export class Querier {
  readonly #group: Endpoint;
  readonly #events: QuerierEvents;
  readonly #adapter: Adapter;
  readonly #mdns: MulticastDNS;
  #busy = { since: 0, ms: 0 };

  constructor(group: Endpoint, socket: GroupSocket, events: QuerierEvents) {
    this.#group = group;
    this.#events = events;
    this.#adapter = new Adapter(socket);
    this.#mdns = multicastDns({
      socket: this.#adapter as unknown as Options["socket"],
      bind: false,
      multicast: false,
      ip: group.address,
      port: group.port,
    });
    this.#mdns.on("response", (packet: ResponsePacket, from: Endpoint): void =>
      events.response(packet, from.address),
    );
    // An "error" that nobody hears is thrown. A "warning" is a damaged packet, which anyone can
    // send without end, so it gets no line.
    this.#mdns.on("error", (error: Error): void => events.debug(`mDNS: ${causeOf(error)}`));
  }

  receive(bytes: Buffer, from: Endpoint): void {
    // §6: a response from any other port is to be ignored.
    if (from.port !== this.#group.port) return;
    if (bytes.length < HEADER_LENGTH || bytes.length > MAX_PACKET_LENGTH) return;
    // §18.2, §18.3 and §18.11: a response, with opcode and response code zero.
    if ((bytes.readUInt16BE(2) & 0xf80f) !== 0x8000) return;
    const now = performance.now();
    if (now - this.#busy.since >= 1000) this.#busy = { since: now, ms: 0 };
    if (this.#busy.ms >= BUSY_MS_PER_SECOND) this.#events.overrun();
    else if (sift(bytes)) this.#adapter.emit("message", bytes, from);
    this.#busy.ms += performance.now() - now;
  }

  ask(id: number, questions: Question[]): void {
    const { address } = this.#group;
    const sent: Sent = (error: unknown, length?: number): void => {
      if (error) this.#events.debug(`cannot ask ${address}: ${causeOf(error)}`);
      else if (length) this.#events.debug(`asked ${address} for ${questions[0]?.name}`);
    };
    try {
      // The library encodes on a later tick, where nothing could catch a name that it chokes on.
      encode({ questions });
      this.#mdns.query({ id, questions }, sent);
    } catch (error) {
      sent(error);
    }
  }

  /** Closes the socket. Questions that are still to be sent are dropped. */
  close(): void {
    this.#mdns.destroy();
  }
}
