/** Clevis's tokens, its shares, Tang's points and HTTP replies. */
import { expect, test } from "bun:test";
import { createCipheriv, createHash, generatePrimeSync, randomBytes } from "node:crypto";
import { p256, p384, p521 } from "@noble/curves/nist.js";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import fc from "fast-check";
import { boundBy } from "../../src/volumes/clevis/bindings";
import { combine } from "../../src/volumes/clevis/combine";
import {
  flawsOf,
  isMet,
  MAX_DEPTH,
  MAX_PINS,
  parsePin,
  requestsOf,
} from "../../src/volumes/clevis/pin";
import { Blinding } from "../../src/worker/tang/blinding";
import { encodePost, MAX_REPLY_LENGTH, parseReply } from "../../src/worker/tang/http";
import { bytes, edited, edits, property } from "./property";

const text = (value: Uint8Array | string) => Buffer.from(value).toString("base64url");
const CURVES = { "P-256": p256, "P-384": p384, "P-521": p521 };
const SERVER_SECRET = 0x1234567n;

function encrypt(header: object, key: Uint8Array, plain: Uint8Array) {
  const [head, iv] = [text(JSON.stringify({ enc: "A256GCM", ...header })), randomBytes(12)];
  const cipher = createCipheriv("aes-256-gcm", key, iv).setAAD(Buffer.from(head));
  const sealed = Buffer.concat([cipher.update(plain), cipher.final()]);
  return [head, "", text(iv), text(sealed), text(cipher.getAuthTag())].join(".");
}

function jwkOf(crv: string, point: { toBytes(isCompressed: boolean): Uint8Array }) {
  const both = point.toBytes(false).subarray(1);
  return {
    crv,
    kty: "EC",
    x: text(both.subarray(0, both.length / 2)),
    y: text(both.subarray(both.length / 2)),
  };
}

function tangMaker(crv: keyof typeof CURVES = "P-256", hash = "sha256") {
  const { BASE } = CURVES[crv].Point;
  const [key, epk] = [jwkOf(crv, BASE.multiply(SERVER_SECRET)), jwkOf(crv, BASE.multiply(99n))];
  const shared = Buffer.from(jwkOf(crv, BASE.multiply(99n * SERVER_SECRET)).x, "base64url");
  const info = Buffer.from("\0\0\0\x07A256GCM\0\0\0\0\0\0\0\0\0\0\x01\0");
  const content = createHash("sha256").update("\0\0\0\x01").update(shared).update(info).digest();
  const kid = createHash(hash).update(JSON.stringify(key)).digest("base64url");
  return (plain: Uint8Array, url = "http://tang") =>
    encrypt(
      { alg: "ECDH-ES", kid, epk, clevis: { pin: "tang", tang: { url, adv: { keys: [key] } } } },
      content,
      plain,
    );
}

const tang = tangMaker();
const PRIME = generatePrimeSync(256, { bigint: true });
const wide = (value: bigint) => numberToBytesBE(value, 32);
const random = () => bytesToNumberBE(randomBytes(32)) % PRIME;

function sss(plain: Uint8Array, t: number, makers: ((share: Uint8Array) => string)[]) {
  const factors = Array.from({ length: t }, random);
  const jwe = makers.map((make) => {
    const x = random();
    const y = factors.reduceRight((sum, factor) => (sum * x + factor) % PRIME, 0n);
    return make(Buffer.concat([wide(x), wide(y)]));
  });
  return encrypt(
    { alg: "dir", clevis: { pin: "sss", sss: { t, p: text(wide(PRIME)), jwe } } },
    wide(factors[0]),
    plain,
  );
}

/** What a true server says. */
function answer({ question }: Blinding) {
  const { crv, x, y } = JSON.parse(question);
  const both = Buffer.concat([
    Buffer.of(4),
    Buffer.from(x, "base64url"),
    Buffer.from(y, "base64url"),
  ]);
  const point = CURVES[crv as keyof typeof CURVES].Point.fromBytes(both);
  return JSON.stringify(jwkOf(crv, point.multiplyUnsafe(SERVER_SECRET)));
}

const SECRET = Buffer.from("passphrase");

test.each([
  ["P-256", "sha1"],
  ["P-384", "sha256"],
  ["P-521", "sha1"],
] as const)(
  "a binding on %s with a %s thumbprint opens, by a new question each time",
  (crv, hash) => {
    const [request] = requestsOf(parsePin(tangMaker(crv, hash)(SECRET)));
    const blindings = Array.from({ length: 12 }, () => new Blinding(request));
    for (const blinding of blindings) expect(blinding.open(answer(blinding))).toEqual(SECRET);
    expect(new Set(blindings.map(({ question }) => question)).size).toBe(12);
    expect(blindings[0].question).not.toContain(request.clientKey.x);
  },
);

const [REQUEST] = requestsOf(parsePin(tang(SECRET)));

property(
  "a changed answer gives the passphrase or a cause, and nothing else",
  [edits],
  (changes) => {
    const blinding = new Blinding(REQUEST);
    const changed = edited(Buffer.from(answer(blinding)), changes).toString();
    return Promise.try(() => blinding.open(changed)).then(
      (plain) => expect(plain).toEqual(SECRET),
      (error) => expect(error.message).toMatch(/^it (is not a valid point|does not open)/),
    );
  },
);

type Shape = boolean | { t: number; parts: Shape[] };
const { shape } = fc.letrec<{ shape: Shape }>((tie) => ({
  shape: fc.oneof(
    { maxDepth: 3 },
    fc.boolean(),
    fc.record({
      t: fc.integer({ min: 1, max: 3 }),
      parts: fc.array(tie("shape"), { minLength: 1, maxLength: 3 }),
    }),
  ),
}));

property(
  "nested shares open exactly when every threshold is met",
  [shape, bytes(80, 1)],
  (tree, secret) => {
    const pieces = new Map();
    const make = (node: Shape, plain: Uint8Array): string => {
      if (typeof node !== "boolean")
        return sss(
          plain,
          node.t,
          node.parts.map((part) => (share) => make(part, share)),
        );
      const jwe = tang(plain);
      if (node)
        pieces.set(requestsOf(parsePin(jwe))[0].id, { secret: Buffer.from(plain), sources: [] });
      return jwe;
    };
    const opens = (node: Shape): boolean =>
      typeof node === "boolean" ? node : node.parts.filter(opens).length >= node.t;
    const pin = parsePin(make(tree, secret));
    expect(isMet(pin, (id) => pieces.has(id))).toBe(opens(tree));
    expect(combine(pin, pieces)?.secret).toEqual(opens(tree) ? secret : (undefined as never));
  },
);

const HEADERS = [tang(SECRET), sss(SECRET, 1, [tang])].map((jwe) => jwe.split("."));

property(
  "any token is taken or named as unusable",
  [fc.constantFrom(...HEADERS), edits, fc.jsonValue()],
  ([head, ...rest], changes, json) => {
    const changed = [text(edited(Buffer.from(head, "base64url"), changes)), ...rest].join(".");
    for (const jwe of [changed, json, [text(JSON.stringify(json)), ...rest].join(".")]) {
      const { bindings, flaws } = boundBy("root", [json, { type: "clevis", keyslots: ["1"], jwe }]);
      expect(bindings.length + flaws.length).toBeGreaterThan(0);
    }
  },
);

test("a binding has at most 64 pins and 8 levels, and one without a slot does not count", () => {
  const nested =
    (levels: number) =>
    (plain: Uint8Array): string =>
      levels === 0 ? tang(plain) : sss(plain, 1, [nested(levels - 1)]);
  expect(flawsOf(parsePin(nested(MAX_DEPTH)(SECRET)))).toEqual([]);
  expect(flawsOf(parsePin(nested(MAX_DEPTH + 1)(SECRET)))).toEqual([
    expect.stringContaining("8 levels"),
  ]);
  const row = (plain: Uint8Array) => sss(plain, 1, Array(40).fill(tang));
  expect(requestsOf(parsePin(sss(SECRET, 1, [row, row]))).length).toBeLessThan(MAX_PINS);
  expect(boundBy("root", [{ type: "clevis", keyslots: [], jwe: tang(SECRET) }]).bindings).toEqual(
    [],
  );
});

const requestTo = (url: string) =>
  requestsOf(parsePin(tang(SECRET, url))).map((request) => encodePost(request, "{}").toString());

test("a URL's path and login go into the request, and the login nowhere else", () => {
  expect(requestTo("http://me:p%40ss@[::1]:81/tang/")[0]).toMatch(
    new RegExp(
      `^POST /tang/rec/[\\w-]{43} HTTP/1.1\r\nHost: \\[::1]:81\r\nAuthorization: Basic ${btoa("me:p@ss")}\r\n`,
    ),
  );
  expect(flawsOf(parsePin(tang(SECRET, "https://me:secret@tang/")))).toEqual([
    "the https URL https://tang is unsupported",
  ]);
});

property(
  "no URL adds a line or a word to the request",
  [fc.array(fc.oneof(fc.string(), fc.constantFrom("\r\n", " ", "/", "@", "%0a")))],
  (parts) => {
    for (const request of requestTo(`http://tang${parts.join("")}`))
      expect(request).toMatch(
        /^POST [!-~]+ HTTP\/1.1\r\nHost: [!-~]+\r\n(Authorization: Basic \S+\r\n)?User-Agent/,
      );
  },
);

const framings = {
  length: (body: string) => `content-LENGTH: ${body.length}\r\n\r\n${body}`,
  chunks: (body: string) =>
    `Transfer-Encoding: chunked\r\n\r\n${(body.match(/.{1,11}/gs) ?? []).map((one) => `${one.length.toString(16)};x\r\n${one}\r\n`).join("")}0\r\n`,
};

property(
  "a reply counts once it is whole, however it is framed and split",
  [bytes(60), fc.constantFrom(...Object.values(framings)), fc.nat()],
  (data, frame, at) => {
    const body = data.toString("latin1");
    const wire = `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\nServer: x\r\n${frame(body)}`;
    expect(parseReply(wire, false)).toEqual({ status: 200, body });
    expect(parseReply(wire.slice(0, at % wire.length), false)).toBeUndefined();
    expect(parseReply(`HTTP/1.1 200\n\n${body}`, true)).toEqual({ status: 200, body });
  },
);

property(
  "no reply beyond the limit is waited for",
  [
    edits,
    fc.constantFrom(...Object.values(framings)),
    fc.constantFrom("x", "\n", "1\r\nx\r\n", "HTTP/1.1 100\n\n"),
  ],
  (changes, frame, filler) => {
    const start = edited(Buffer.from(`HTTP/1.1 200 OK\r\n${frame("{}")}`), changes).toString(
      "latin1",
    );
    return Promise.try(() => parseReply(start.padEnd(MAX_REPLY_LENGTH + 1, filler), false)).then(
      (reply) => expect(reply?.body.length).toBeLessThan(MAX_REPLY_LENGTH),
      (error) => expect(error.message).toMatch(/^its? /),
    );
  },
);
