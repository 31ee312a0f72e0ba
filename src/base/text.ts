function utf16Order(bytes: Buffer): "little" | "big" | undefined {
  if (bytes.length < 2) return undefined;
  const [first, second] = bytes;
  if (first === 0xff && second === 0xfe) return "little";
  if (first === 0xfe && second === 0xff) return "big";
  // Without a mark: all our formats start with an ASCII character.
  if (first !== 0 && second === 0) return "little";
  if (first === 0 && second !== 0) return "big";
  return undefined;
}

/** Decodes a file as people save it: UTF-8 or UTF-16, with or without a BOM, any line ends. */
export function decodeText(bytes: Buffer): string {
  const order = utf16Order(bytes);
  let text: string;
  if (order === undefined) {
    text = bytes.toString("utf8");
  } else {
    const units = Buffer.from(bytes.subarray(0, bytes.length & ~1));
    text = (order === "big" ? units.swap16() : units).toString("utf16le");
  }
  return text.replace(/^\ufeff+/, "").replace(/\r{1,2}\n|\r/g, "\n");
}

/** Makes text safe for a terminal: control and direction characters become visible escapes. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\u2028\u2029]/gu, (character: string): string => {
    const hex = (character.codePointAt(0) ?? 0).toString(16);
    return hex.length <= 2 ? `\\x${hex.padStart(2, "0")}` : `\\u{${hex}}`;
  });
}

/** Quotes text as one word for a POSIX shell. */
export function shellWord(text: string): string {
  return /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

export function mebibytes(bytes: number): string {
  return `${Math.round(bytes / 2 ** 20)} MiB`;
}
