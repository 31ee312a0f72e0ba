import { decodeText } from "../base/text";

export interface Armoured {
  /** What follows BEGIN. */
  label: string;
  text: string;
}

/** The PEM or OpenPGP blocks of a file, without the text around them or any indentation. */
export function armouredBlocks(bytes: Buffer): Armoured[] {
  const text = decodeText(bytes)
    .replaceAll("\u00a0", " ")
    .split("\n")
    .map((line: string): string => line.trim())
    .join("\n");
  const blocks = text.matchAll(
    /^-----BEGIN ([A-Z\d ]+)-----\n(?:(?!-----).*\n)*-----END \1-----/gm,
  );
  return [...blocks].map(
    ([block, label = ""]: RegExpExecArray): Armoured => ({ label, text: `${block}\n` }),
  );
}

/** Says what a file holds in place of the `wanted` kind of key. */
export function describeMismatch(bytes: Buffer, wanted: string): string {
  if (bytes.length === 0) return "the file is empty";
  const [block] = armouredBlocks(bytes);
  if (block) return `it holds a "${block.label}", not ${wanted}`;
  if (decodeText(bytes).includes("-----BEGIN"))
    return "its BEGIN or END line is damaged or missing; was it cut short?";
  return `it does not hold ${wanted}`;
}
