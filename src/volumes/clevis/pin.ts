/** What a Clevis binding asks for: a tree of pins. docs/protocol.md has the format. */
import { createHash } from "node:crypto";
import { causeOf } from "../../base/errors";
import { formatServerName, parseHost, type ServerName } from "../../linux/address";
import { base64url, bytesOf, ENCRYPTION, headerOf, type Jwe, member, parseJwe } from "./jwe";

export const MAX_PINS = 64;
export const MAX_DEPTH = 8;
const KEY_LENGTH = 32;

export const CURVES = ["P-256", "P-384", "P-521"] as const;
export type Curve = (typeof CURVES)[number];

/** In base64url. */
export interface Point {
  x: string;
  y: string;
}

/** One question for one Tang server. Nothing in it is secret: all of it is on the disk. */
export interface TangRequest {
  id: string;
  server: ServerName;
  /** For the Host header. */
  authority: string;
  path: string;
  /** "USER:PASSWORD" from the URL, in base64. */
  login: string | undefined;
  curve: Curve;
  /** Made at binding. Its private half is gone. */
  clientKey: Point;
  serverKey: Point;
  jwe: Jwe;
}

export type Pin =
  | { kind: "tang"; request: TangRequest }
  | { kind: "sss"; threshold: number; prime: string; parts: Pin[]; jwe: Jwe }
  /** It counts as a share that is missing. */
  | { kind: "unusable"; why: string };

class Unsupported extends Error {}

export function pointOf(key: unknown, curve: unknown): Point {
  if (member(key, "kty") !== "EC" || member(key, "crv") !== curve)
    throw new Error("it has no key on the right curve");
  return { x: base64url(member(key, "x"), "point"), y: base64url(member(key, "y"), "point") };
}

/** RFC 7638. Old bindings use SHA-1. */
function hasThumbprint(key: unknown, thumbprint: string): boolean {
  const text = JSON.stringify(key, ["crv", "kty", "x", "y"]);
  return ["sha256", "sha1"].some(
    (hash: string): boolean => createHash(hash).update(text).digest("base64url") === thumbprint,
  );
}

const unescaped = (text: string): string =>
  text.replace(/%([\da-f]{2})/gi, (_: string, hex: string): string =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );

/** Clevis hands the URL to curl, which does without a scheme. */
function parseUrl(url: unknown): Pick<TangRequest, "server" | "authority" | "path" | "login"> {
  const shape = /^(?:([a-z][a-z\d+.-]{0,15}):\/\/)?(?:([^/]*)@)?([^/@]+)(\/.*)?$/i;
  const isPlain = typeof url === "string" && /^[!-~]{1,2000}$/.test(url);
  const [, scheme = "http", user, place, path = ""] = (isPlain && shape.exec(url)) || [];
  if (place === undefined) throw new Error("it has no proper URL");
  if (scheme.toLowerCase() !== "http")
    throw new Unsupported(`the ${scheme} URL ${scheme}://${place} is unsupported`);
  const server = parseHost(place.replace("%25", "%").replace(/:$/, ""), 80);
  const authority = formatServerName({ ...server, zone: undefined }).replace(/:80$/, "");
  const pair = user && unescaped(user.includes(":") ? user : `${user}:`);
  const login = pair && Buffer.from(pair, "latin1").toString("base64");
  return { server, authority, path: path.replace(/\/+$/, ""), login };
}

function tangPin(jwe: Jwe, header: unknown): Pin {
  const address = parseUrl(member(header, "clevis", "tang", "url"));
  const curve = CURVES.find((name: Curve): boolean => name === member(header, "epk", "crv"));
  if (!curve) throw new Unsupported(`curves other than ${CURVES.join(", ")} are unsupported`);
  const thumbprint = base64url(member(header, "kid"), "key ID");
  const keys = member(header, "clevis", "tang", "adv", "keys");
  const key = [keys ?? []].flat().find((one: unknown): boolean => hasThumbprint(one, thumbprint));
  if (!key) throw new Error("it lacks the server's key");
  const request: TangRequest = {
    ...address,
    id: createHash("sha256").update(JSON.stringify(jwe)).digest("base64url"),
    path: `${address.path}/rec/${thumbprint}`,
    curve,
    clientKey: pointOf(member(header, "epk"), curve),
    serverKey: pointOf(key, curve),
    jwe,
  };
  return { kind: "tang", request };
}

function sssPin(jwe: Jwe, header: unknown, parsePart: (part: unknown) => Pin): Pin {
  const [threshold, p, parts] = ["t", "p", "jwe"].map((name: string): unknown =>
    member(header, "clevis", "sss", name),
  );
  const prime = base64url(p, "prime");
  if (bytesOf(prime).length !== KEY_LENGTH) throw new Error("it has no proper prime");
  if (!Array.isArray(parts) || !Number.isInteger(threshold) || Number(threshold) < 1)
    throw new Error("it has no proper threshold and shares");
  if (parts.length > MAX_PINS) throw new Unsupported(`more than ${MAX_PINS} pins are unsupported`);
  return { kind: "sss", threshold: Number(threshold), prime, parts: parts.map(parsePart), jwe };
}

/** Takes the JWE of a token. It never throws. */
export function parsePin(token: unknown): Pin {
  let count = 0;
  const parse = (value: unknown, depth: number): Pin => {
    try {
      const jwe = parseJwe(value);
      const header = headerOf(jwe);
      const name = member(header, "clevis", "pin");
      if (typeof name !== "string") throw new Error("it has no name");
      if (name !== "tang" && name !== "sss")
        throw new Unsupported(`the pin ${name.slice(0, 40)} is unsupported`);
      if (member(header, "enc") !== ENCRYPTION || member(header, "zip"))
        throw new Unsupported(`encryption other than ${ENCRYPTION} is unsupported`);
      if (++count > MAX_PINS) throw new Unsupported(`more than ${MAX_PINS} pins are unsupported`);
      if (name === "tang") return tangPin(jwe, header);
      if (depth >= MAX_DEPTH)
        throw new Unsupported(`more than ${MAX_DEPTH} levels of sss are unsupported`);
      return sssPin(jwe, header, (part: unknown): Pin => parse(part, depth + 1));
    } catch (error) {
      const cause = causeOf(error).slice(0, 300);
      return {
        kind: "unusable",
        why: error instanceof Unsupported ? cause : `a pin is damaged: ${cause}`,
      };
    }
  };
  return parse(token, 0);
}

const leavesOf = (pin: Pin): Pin[] => (pin.kind === "sss" ? pin.parts.flatMap(leavesOf) : [pin]);

export const requestsOf = (pin: Pin): TangRequest[] =>
  leavesOf(pin).flatMap((leaf: Pin): TangRequest[] => (leaf.kind === "tang" ? [leaf.request] : []));

export const flawsOf = (pin: Pin): string[] => [
  ...new Set(
    leavesOf(pin).flatMap((leaf: Pin): string[] => (leaf.kind === "unusable" ? [leaf.why] : [])),
  ),
];

/** Whether the answers to those requests that `isAnswered` picks would open it. */
export function isMet(pin: Pin, isAnswered: (id: string) => boolean): boolean {
  if (pin.kind !== "sss") return pin.kind === "tang" && isAnswered(pin.request.id);
  return pin.parts.filter((part: Pin): boolean => isMet(part, isAnswered)).length >= pin.threshold;
}
