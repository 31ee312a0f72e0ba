/** Turns the trials of secrets on volumes into findings. Nothing passes that was not shown to open. */
import type { DoubtKind } from "../../settings/values";
import { about, asWarning, type Doubt, type Finding, type Problem, unproven } from "./finding";
import type { Supply } from "./servers";
import type { Outcome, Tried, Wanted } from "./trial";

export interface Target {
  wanted: Wanted;
  /** The boot goes on without it. */
  isOptional: boolean;
  /** The boot goes on if its device is absent. */
  mayBeAbsent?: boolean;
  /** Known before any trial. */
  obstacle?: Problem | Doubt;
}

export type TryAll = (volumes: Wanted[], secrets: Buffer[]) => Promise<Tried[]>;

export const needsSecret = ({ wanted, obstacle }: Target): boolean => !obstacle && !wanted.keyFile;

export const askingOf = (targets: Target[]): Wanted[] =>
  targets.filter(needsSecret).map(({ wanted }: Target): Wanted => wanted);

/** `renewal` is the remedy for a secret that is not Mandos's. */
function describe(
  wanted: Wanted,
  what: string,
  { verdict, slot, problem }: Outcome,
  renewal?: string,
): Finding {
  const finding = about("volume", wanted.name);
  if (verdict === "opens") {
    const where = slot === undefined ? "" : ` (slot ${slot})`;
    return { ...finding("ok", `${what} opens it${where}`), slot };
  }
  if (verdict === "unusable")
    return finding(
      "failed",
      `${what} has no key for it: ${problem?.cause}`,
      problem?.remedy ?? renewal ?? "enrol it, and give the server the new section",
    );
  if (verdict === "rejected") {
    const how = wanted.asker === "zfs" ? `--volume ${wanted.name}=FILE` : "--device";
    const remedy = `enrol again, with mandos-unlock setup or mandos-unlock enroll ${how}`;
    return finding(
      "failed",
      `${what} does not open it`,
      wanted.keyFile ? "correct /etc/crypttab" : (renewal ?? remedy),
    );
  }
  const cause = `${what} cannot be tested on it`;
  const remedy = "check that it is LUKS and can be read; --debug shows cryptsetup's message";
  if (wanted.asker === "none") return finding("failed", cause, remedy);
  return unproven("volume", wanted.name, { kind: "volume", cause, remedy });
}

function renewalOf({ protocol, volume }: Supply): string | undefined {
  if (protocol === "luksrku")
    return "add the volume in `luksrku edit`, add its key with cryptsetup, and export this host again";
  return volume === undefined ? undefined : "bind it again with clevis luks bind";
}

function judge(
  { wanted }: Target,
  { outcomes }: Tried,
  all: Supply[],
  secrets: Buffer[],
  accepted: DoubtKind[],
): Finding[] {
  if (wanted.keyFile)
    return outcomes.map(
      (one: Outcome): Finding => describe(wanted, `the key file ${wanted.keyFile}`, one),
    );
  const finding = about("volume", wanted.name);
  const supplies = all.filter(
    ({ volume }: Supply): boolean => (volume ?? wanted.name) === wanted.name,
  );
  // With none at all, the finding on the servers has failed already.
  if (supplies.length === 0)
    return [finding(all.length > 0 ? "failed" : "skipped", "no server gave a secret to test")];
  const results = supplies.flatMap((supply: Supply): [Supply, Finding][] => {
    const outcome =
      outcomes[secrets.findIndex((one: Buffer): boolean => one.equals(supply.secret))];
    return outcome
      ? [[supply, describe(wanted, `the secret from ${supply.server}`, outcome, renewalOf(supply))]]
      : [];
  });
  const burden = ([{ doubts }]: [Supply, Finding]): number =>
    doubts.reduce(
      (sum: number, { kind }: Doubt): number => sum + (accepted.includes(kind) ? 1 : 100),
      0,
    );
  const [best] = results
    .filter(([, one]: [Supply, Finding]): boolean => one.status === "ok" || !!one.unproven)
    .sort((a: [Supply, Finding], b: [Supply, Finding]): number => burden(a) - burden(b));
  const findings = results.map(
    ([, one]: [Supply, Finding]): Finding => (best && one !== best[1] ? asWarning(one) : one),
  );
  if (!best) return findings;
  // The first secret to come takes the only try, if none can be tested.
  if (best[1].unproven && secrets.length > 1)
    findings.push(
      finding(
        "failed",
        "the servers hold different secrets, and only the first is tried",
        "give them all the same section",
      ),
    );
  const [{ server, doubts }] = best;
  return [
    ...findings,
    ...doubts.map((doubt: Doubt): Finding => unproven("network", `to ${server}`, doubt)),
  ];
}

function blocked({ name }: Wanted, obstacle: Problem | Doubt): Finding {
  if ("kind" in obstacle) return unproven("volume", name, obstacle);
  return about("volume", name)("failed", obstacle.cause, obstacle.remedy);
}

export async function openAll(
  targets: Target[],
  supplies: Supply[],
  accepted: DoubtKind[],
  tryAll: TryAll,
): Promise<Finding[]> {
  // Servers mostly hold the same secret, and a test can take seconds.
  const secrets = supplies
    .map(({ secret }: Supply): Buffer => secret)
    .filter(
      (secret: Buffer, index: number, all: Buffer[]): boolean =>
        all.findIndex((one: Buffer): boolean => one.equals(secret)) === index,
    );
  const open = targets.filter(({ obstacle }: Target): boolean => !obstacle);
  const tried = await tryAll(
    open.map(({ wanted }: Target): Wanted => wanted),
    secrets,
  );
  return targets.flatMap((target: Target): Finding[] => {
    const result = tried[open.indexOf(target)] ?? {
      obstacle: target.obstacle ?? { cause: "it was not tried" },
      outcomes: [],
    };
    const findings = result.obstacle
      ? [blocked(target.wanted, result.obstacle)]
      : judge(target, result, supplies, secrets, accepted);
    if (result.doubt) findings.push(blocked(target.wanted, result.doubt));
    const isSpared = target.isOptional || (result.isMissing && target.mayBeAbsent);
    return isSpared ? findings.map(asWarning) : findings;
  });
}
