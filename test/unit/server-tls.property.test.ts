/** What the server parses from the network: the version line and the TLS client role. */
import { expect } from "bun:test";
import fc from "fast-check";
import { newIdentity } from "../../src/server/check";
import { MAX_GREETING_LENGTH, parseGreeting } from "../../src/server/network/greeting";
import { TlsClient } from "../../src/tls/client";
import { DEFAULT_PRIORITY, parsePriority } from "../../src/tls/priority";
import { TlsServer } from "../../src/tls/server";
import { bytes, edited, edits, property } from "./property";

const POLICY = parsePriority(DEFAULT_PRIORITY);
const IDENTITY = newIdentity();

/** Rewrites its handshake messages before they are encrypted: the hellos, or what follows them. */
class Tamperer extends TlsServer {
  constructor(groups: typeof POLICY.groups, change: (content: Buffer, isKeyed: boolean) => Buffer) {
    super(IDENTITY, { ...POLICY, groups });
    const write = this.writer.write.bind(this.writer);
    this.writer.write = (type, content) =>
      write(type, type === 22 ? change(content, !!this.writer.secret) : content);
  }
}

function shakeHands(peer: TlsServer, step = Number.POSITIVE_INFINITY) {
  const client = new TlsClient(POLICY);
  const failures: string[] = [];
  for (let round = 0; round < 2; round++) {
    peer.receive(client.takeOutput());
    for (
      let rest = peer.takeOutput();
      rest.length > 0;
      rest = rest.subarray(Math.min(step, rest.length))
    ) {
      for (const event of client.receive(rest.subarray(0, Math.min(step, rest.length)))) {
        if (event.type === "failed") failures.push(event.reason);
      }
    }
  }
  return { key: client.provenKey, failures };
}

/** The last takes a HelloRetryRequest. */
const group = fc.constantFrom(...POLICY.groups.slice(0, 3));

property(
  "a true peer proves its key, however its bytes are split",
  [group, fc.integer({ min: 1, max: 300 })],
  (one, step) => {
    const peer = new Tamperer([one], (content) => content);
    expect(shakeHands(peer, step)).toEqual({ key: IDENTITY.spki, failures: [] });
  },
);

property(
  "no changed handshake proves a key",
  [group, fc.boolean(), edits],
  (one, hitsKeyed, changes) => {
    let isChanged = false;
    const peer = new Tamperer([one], (content, isKeyed) => {
      const sent = isKeyed === hitsKeyed ? edited(content, changes) : content;
      isChanged ||= !sent.subarray(0, content.length).equals(content);
      return sent;
    });
    const { key, failures } = shakeHands(peer);
    if (isChanged) expect(key).toBeUndefined();
    expect(failures.join()).not.toContain("internal error");
  },
);

property("noise proves no key", [bytes(400), fc.constantFrom(20, 21, 22, 23)], (noise, type) => {
  const client = new TlsClient(POLICY);
  const events = client.receive(
    Buffer.concat([Buffer.of(type, 3, 3, noise.length >> 8, noise.length & 255), noise]),
  );
  expect(client.provenKey).toBeUndefined();
  expect(JSON.stringify(events)).not.toMatch(/internal error|established|"data"/);
});

property(
  "a version line is settled within its limit",
  [fc.constantFrom("", "1", "1 ", "1\r\n", "2\n", "10\n"), bytes(300)],
  (start, rest) => {
    const input = Buffer.concat([Buffer.from(start), rest]);
    let length: number | undefined;
    try {
      length = parseGreeting(input);
    } catch (error) {
      expect(error.message).toMatch(/version/);
      expect(start).not.toBe("1\r\n");
      return;
    }
    if (length === undefined) expect(input.length).toBeLessThan(MAX_GREETING_LENGTH);
    else expect(input.toString("latin1", 0, length)).toMatch(/^\s*1(\s[^\n]*)?\n$/);
  },
);
