/** As much of HTTP/1.1 (RFC 9112) as one question to Tang takes, also through a proxy. */
import type { TangRequest } from "../../volumes/clevis/pin";

/** A true reply has under 500 bytes. */
export const MAX_REPLY_LENGTH = 2 ** 14;

export interface HttpReply {
  status: number;
  body: string;
}

export function encodePost({ path, authority, login }: TangRequest, body: string): Buffer {
  const head = [
    `POST ${path} HTTP/1.1`,
    `Host: ${authority}`,
    ...(login ? [`Authorization: Basic ${login}`] : []),
    "User-Agent: mandos-unlock",
    "Content-Type: application/jwk+json",
    `Content-Length: ${body.length}`,
    "Connection: close",
  ];
  return Buffer.from(`${head.join("\r\n")}\r\n\r\n${body}`);
}

/** §7.1. */
function unchunked(text: string): string | undefined {
  let body = "";
  for (let rest = text; rest.includes("\n"); ) {
    const [line, size = ""] = /^([\da-f]{1,8})[^\n]*\n/i.exec(rest) ?? [];
    if (!line) throw new Error("its reply has a damaged chunk");
    const end = line.length + Number.parseInt(size, 16);
    if (end === line.length) return body;
    if (!rest.includes("\n", end)) break;
    body += rest.slice(line.length, end);
    rest = rest.slice(rest.indexOf("\n", end) + 1);
  }
  return undefined;
}

/** §6.3. */
function bodyOf(head: string, rest: string, isClosed: boolean): string | undefined {
  const field = (name: string): string | undefined =>
    new RegExp(`^${name}:(.*)`, "im").exec(head)?.[1]?.trim();
  if (field("transfer-encoding") !== undefined) return unchunked(rest);
  const length = field("content-length");
  if (length === undefined) return isClosed ? rest : undefined;
  if (!/^\d+$/.test(length)) throw new Error("its reply has no proper length");
  if (Number(length) > MAX_REPLY_LENGTH) throw tooLong();
  return rest.length >= Number(length) ? rest.slice(0, Number(length)) : undefined;
}

const tooLong = (): Error => new Error(`its reply is longer than ${MAX_REPLY_LENGTH / 1024} KiB`);

/** Takes all that has come, in Latin-1. Undefined while more must come. Throws on nonsense. */
export function parseReply(text: string, isClosed: boolean): HttpReply | undefined {
  for (let rest = text.slice(0, MAX_REPLY_LENGTH); ; ) {
    if (!"HTTP/1.".startsWith(rest.slice(0, 7))) throw new Error("it does not speak HTTP");
    const gap = /\n\r?\n/.exec(rest);
    if (!gap) break;
    const head = rest.slice(0, gap.index);
    rest = rest.slice(gap.index + gap[0].length);
    const status = Number(/^HTTP\/1\.\d ([1-5]\d\d)\b/.exec(head)?.[1]);
    if (!status) throw new Error("it does not speak HTTP");
    if (status < 200) continue;
    const body = status === 200 ? bodyOf(head, rest, isClosed) : "";
    if (body === undefined) break;
    return { status, body };
  }
  if (text.length > MAX_REPLY_LENGTH) throw tooLong();
  return undefined;
}
