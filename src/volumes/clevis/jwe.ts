/** JSON Web Encryption (RFC 7516), as far as Clevis uses it: AES-256-GCM, and no wrapped key. */
import { createDecipheriv } from "node:crypto";

export const ENCRYPTION = "A256GCM";

/** Each part is in base64url. */
export interface Jwe {
  header: string;
  iv: string;
  ciphertext: string;
  tag: string;
}

/** The member at this path of parsed JSON, if there is one. */
export function member(json: unknown, ...path: string[]): unknown {
  return path.reduce(
    (value: unknown, name: string): unknown =>
      typeof value === "object" && value ? new Map(Object.entries(value)).get(name) : undefined,
    json,
  );
}

export const bytesOf = (text: string): Buffer => Buffer.from(text, "base64url");

/** `what` names the value for an error. */
export function base64url(value: unknown, what: string): string {
  if (typeof value !== "string" || !/^[\w-]+$/.test(value))
    throw new Error(`it has no proper ${what}`);
  return value;
}

/** The compact form (§7.1), or the flattened one (§7.2.2). */
export function parseJwe(value: unknown): Jwe {
  const [header, , iv, ciphertext, tag] =
    typeof value === "string"
      ? value.trim().split(".")
      : ["protected", "encrypted_key", "iv", "ciphertext", "tag"].map((name: string): unknown =>
          member(value, name),
        );
  return {
    header: base64url(header, "header"),
    iv: base64url(iv, "IV"),
    ciphertext: base64url(ciphertext, "ciphertext"),
    tag: base64url(tag, "tag"),
  };
}

export function headerOf({ header }: Jwe): unknown {
  try {
    return JSON.parse(bytesOf(header).toString());
  } catch {
    throw new Error("its header is not JSON");
  }
}

/** §5.2. Undefined when the key does not fit. */
export function openJwe({ header, iv, ciphertext, tag }: Jwe, key: Buffer): Buffer | undefined {
  try {
    const cipher = createDecipheriv("aes-256-gcm", key, bytesOf(iv), { authTagLength: 16 });
    cipher.setAAD(Buffer.from(header));
    cipher.setAuthTag(bytesOf(tag));
    return Buffer.concat([cipher.update(bytesOf(ciphertext)), cipher.final()]);
  } catch {
    return undefined;
  }
}
