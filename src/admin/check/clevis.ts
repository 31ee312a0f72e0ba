/** Reads the volumes' Clevis bindings, and puts together what their Tang servers gave. */
import { listOf } from "../../supervisor/source";
import { asSecret, type Binding, type Bound, readBindings } from "../../volumes/clevis/bindings";
import { combine, type Piece } from "../../volumes/clevis/combine";
import { isMet, type Pin } from "../../volumes/clevis/pin";
import { about, asWarning, type Doubt, type Finding, type Problem } from "./finding";
import type { Answers, Supply } from "./servers";
import { termsOf, type Wanted } from "./trial";

export async function bindingsOf(volumes: Wanted[], signal: AbortSignal): Promise<Bound[]> {
  const all: Bound[] = [];
  for (const wanted of volumes)
    all.push(await readBindings({ ...termsOf(wanted).volume, name: wanted.name }, signal));
  return all;
}

function piecesOf(supplies: Supply[]): Map<string, Piece<Supply>> {
  return new Map(
    supplies.map((one: Supply): [string, Piece<Supply>] => [
      one.request ?? "",
      { secret: one.secret, sources: [one] },
    ]),
  );
}

function open(volume: string, { slot, pin }: Binding, all: Supply[]): [Finding, Supply?] {
  const finding = about("clevis", volume);
  const pieces = piecesOf(all);
  const has = (id: string): boolean => pieces.has(id);
  const [parts, needed] = pin.kind === "sss" ? [pin.parts, pin.threshold] : [[pin], 1];
  const count = parts.filter((part: Pin): boolean => isMet(part, has)).length;
  const shares = `${count} of ${parts.length} pins opened, and it takes ${needed}`;
  const tally = `slot ${slot}: ${pin.kind === "sss" ? shares : `its pin ${count ? "opened" : "did not open"}`}`;
  if (count < needed) return [finding("failed", tally, "see to its Tang servers")];
  // Servers whose way rests on no doubt are used first.
  const sure = piecesOf(all.filter(({ doubts }: Supply): boolean => doubts.length === 0));
  const piece = combine(pin, sure) ?? combine(pin, pieces);
  if (!piece) return [finding("failed", `slot ${slot}: the binding is damaged`, "bind it again")];
  const server = listOf([...new Set(piece.sources.map((one: Supply): string => one.server))]);
  const doubts = [...new Set(piece.sources.flatMap((one: Supply): Doubt[] => one.doubts))];
  return [
    finding(count < parts.length ? "warning" : "ok", tally),
    { server, secret: asSecret(piece.secret), doubts, volume },
  ];
}

/** In the result, no supply is a piece. */
export function withPinsCombined({ findings, supplies }: Answers, all: Bound[]): Answers {
  const pieces = supplies.filter(({ request }: Supply): boolean => !!request);
  const whole = supplies.filter(({ request }: Supply): boolean => !request);
  const result: Answers = { findings: [...findings], supplies: [...whole] };
  for (const { volume, bindings, flaws } of all) {
    const opened = bindings.map((one: Binding): [Finding, Supply?] => open(volume, one, pieces));
    const own = opened.flatMap(([, supply]: [Finding, Supply?]): Supply | [] => supply ?? []);
    const found = [
      ...flaws.map(
        ({ cause, remedy }: Problem): Finding => about("clevis", volume)("failed", cause, remedy),
      ),
      ...opened.map(([finding]: [Finding, Supply?]): Finding => finding),
    ];
    // With any secret for it, the trial on the volume decides.
    result.findings.push(...(own.length + whole.length > 0 ? found.map(asWarning) : found));
    result.supplies.push(...own);
  }
  return result;
}
