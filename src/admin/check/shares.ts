/** Puts the shares that servers gave together, and says how many servers are to spare. */
import { listOf } from "../../supervisor/source";
import { isShare } from "../../volumes/bundle";
import {
  bestHolding,
  decodeShares,
  type Holding,
  holdingOf,
  isEnough,
  type Offer,
  secretOf,
} from "../../volumes/shares";
import { about, asWarning, type Doubt, type Finding, problemOf } from "./finding";
import type { Answers, Supply } from "./servers";

const sourcesOf = ({ parts }: Holding<Supply>): Supply[] =>
  parts.map(({ source }: { source: Supply }): Supply => source);

const namesOf = (supplies: Supply[]): string =>
  listOf(supplies.map(({ server }: Supply): string => server));

function describe(holding: Holding<Supply>): Finding {
  const { threshold, count, parts } = holding;
  const finding = about("shares");
  const mend = "see to the other servers, or give all of them new shares with mandos-unlock setup";
  if (!isEnough(holding))
    return finding(
      "failed",
      `have ${parts.length} of ${threshold} shares, from ${namesOf(sourcesOf(holding))}`,
      mend,
    );
  const spare = parts.length - threshold;
  const servers = ["no server", "1 server"][spare] ?? `${spare} servers`;
  const message = `${parts.length} of ${count} came and ${threshold} are needed: ${servers} to spare`;
  return parts.length < count ? finding("warning", message, mend) : finding("ok", message);
}

async function supplyOf(holding: Holding<Supply>): Promise<Supply> {
  const used = sourcesOf(holding).slice(0, holding.threshold);
  const doubts = used.flatMap((one: Supply): Doubt[] => one.doubts);
  return { server: namesOf(used), secret: await secretOf(holding), doubts: [...new Set(doubts)] };
}

/** In the result, every supply is a whole secret. */
export async function withSharesCombined(answers: Answers): Promise<Answers> {
  const supplies = answers.supplies.filter(({ secret }: Supply): boolean => !isShare(secret));
  const whole = supplies.filter(({ protocol }: Supply): boolean => protocol === "mandos");
  const findings: Finding[] = [];
  const fail = (subject: string, error: unknown): void => {
    const { cause, remedy } = problemOf(error);
    findings.push(about("shares", subject)("failed", cause, remedy));
  };
  const offers: Offer<Supply>[] = [];
  // Those that rest on the fewest doubts are used first.
  for (const source of answers.supplies.toSorted(
    (a: Supply, b: Supply): number => a.doubts.length - b.doubts.length,
  )) {
    try {
      if (isShare(source.secret)) offers.push({ source, shares: decodeShares(source.secret) });
    } catch (error) {
      fail(source.server, error);
    }
  }
  const holdings = new Map<string, Holding<Supply>>();
  for (const { shares } of offers)
    for (const holding of [shares[0] && holdingOf(shares[0], offers), bestHolding(shares, offers)])
      if (holding) holdings.set(holding.set, holding);
  for (const holding of holdings.values()) {
    try {
      if (isEnough(holding)) supplies.push(await supplyOf(holding));
      findings.push(describe(holding));
    } catch (error) {
      fail(namesOf(sourcesOf(holding)), error);
    }
  }
  if (offers.length > 0 && whole.length > 0)
    findings.push(
      about("shares", namesOf(whole))(
        "warning",
        "has a whole secret, which needs no other server",
        "give it a share, with mandos-unlock setup --to",
      ),
    );
  const judged = supplies.length > 0 ? findings.map(asWarning) : findings;
  return { findings: [...answers.findings, ...judged], supplies };
}
