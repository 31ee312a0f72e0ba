/** One scripted exchange with a server on loopback, for bad peers and for the benchmark's crowd. */
import { connect } from "node:net";
import { DEFAULT_PRIORITY, parsePriority } from "../../src/tls/priority";
import type { Identity } from "../../src/tls/schemes";
import { TlsServer } from "../../src/tls/server";

const POLICY = parsePriority(DEFAULT_PRIORITY);

export class Peer extends TlsServer {
  constructor(identity: Identity) {
    super(identity, POLICY);
  }

  /** Flips the last bit of our Finished before it is encrypted. */
  spoilFinished() {
    const write = this.writer.write.bind(this.writer);
    this.writer.write = (type, content) => {
      const isFlight = type === 22 && this.writer.secret;
      const spoiled = Buffer.from(content);
      if (isFlight) spoiled[spoiled.length - 1] ^= 1;
      write(type, spoiled);
    };
    return this;
  }
}

export interface Result {
  secret: Buffer;
  /** All that we sent after the version line. */
  sent: Buffer;
  ending: string;
}

export function exchange(tls: Peer, port: number, localAddress?: string) {
  const socket = connect({ host: "127.0.0.1", port, localAddress, noDelay: true });
  const [data, sent]: Buffer[][] = [[], []];
  let ending = "reset";
  socket.write("1\r\n");
  socket.on("data", (bytes: Buffer) => {
    for (const event of tls.receive(bytes)) {
      if (event.type === "data") data.push(event.bytes);
      if (event.type === "failed") ending = event.reason;
      if (event.type === "closed") {
        ending = "closed";
        tls.close();
      }
    }
    const output = tls.takeOutput();
    sent.push(output);
    if (ending === "reset") socket.write(output);
    else socket.end(output);
  });
  socket.on("error", () => {});
  const result = new Promise<Result>((resolve) => {
    socket.on("close", () =>
      resolve({ secret: Buffer.concat(data), sent: Buffer.concat(sent), ending }),
    );
  });
  return { socket, result };
}
