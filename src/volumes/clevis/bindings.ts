/** The bindings that `clevis luks bind` has left in a volume's header. */
import { causeOf, remedyOf } from "../../base/errors";
import { ANY_VOLUME, encodeBundle } from "../bundle";
import { readTokens } from "../header";
import type { Volume } from "../volume";
import { member } from "./jwe";
import { flawsOf, isMet, type Pin, parsePin, requestsOf, type TangRequest } from "./pin";

export interface Binding {
  slot: number;
  pin: Pin;
}

/** As JSON, it crosses out of an image under rehearsal. */
export interface Bound {
  volume: string;
  /** Those that Tang servers can open. */
  bindings: Binding[];
  /** What we cannot use. With no bindings, there is at least one. */
  flaws: { cause: string; remedy?: string }[];
}

const BIND = "bind it to a Tang server with `clevis luks bind`";

export function boundBy(volume: string, tokens: unknown[]): Bound {
  const bound: Bound = { volume, bindings: [], flaws: [] };
  for (const token of tokens) {
    // cryptsetup leaves a token behind when its slot goes.
    const slot = member(token, "keyslots", "0");
    if (member(token, "type") !== "clevis" || typeof slot !== "string") continue;
    const pin = parsePin(member(token, "jwe"));
    const isPossible = isMet(pin, (): boolean => true);
    if (isPossible) bound.bindings.push({ slot: Number(slot), pin });
    const flaws = flawsOf(pin).slice(0, 4);
    if (isPossible && flaws.length === 0) continue;
    const why = flaws.join(", and ") || "it has fewer shares than it needs";
    const effect = isPossible ? "has a share that counts as missing" : "cannot be used";
    bound.flaws.push({ cause: `its Clevis binding in slot ${slot} ${effect}: ${why}` });
  }
  if (bound.bindings.length + bound.flaws.length === 0)
    bound.flaws.push({ cause: "it has no Clevis binding", remedy: BIND });
  return bound;
}

/** It never throws. */
export async function readBindings({ name, header }: Volume, signal: AbortSignal): Promise<Bound> {
  const none = (cause: string, remedy?: string): Bound => ({
    volume: name,
    bindings: [],
    flaws: [{ cause, remedy }],
  });
  if (!header) return none("Clevis bindings are unsupported on other volumes than LUKS2");
  try {
    const tokens = await readTokens(await header(signal));
    if (tokens) return boundBy(name, tokens);
    return none(
      "it is LUKS1, where Clevis bindings are unsupported",
      "see other-servers.md for converting it to LUKS2",
    );
  } catch (error) {
    return none(`its Clevis bindings cannot be read: ${causeOf(error)}`, remedyOf(error));
  }
}

export const requestsFor = (all: Pick<Bound, "bindings">[]): TangRequest[] => [
  ...new Map(
    all
      .flatMap(({ bindings }: Pick<Bound, "bindings">): Binding[] => bindings)
      .flatMap(({ pin }: Binding): TangRequest[] => requestsOf(pin))
      .map((request: TangRequest): [string, TangRequest] => [request.id, request]),
  ).values(),
];

/** A bundle, so that systemd is kept from trying it on other volumes. */
export const asSecret = (passphrase: Buffer): Buffer =>
  encodeBundle(new Map([[ANY_VOLUME, passphrase]]));
