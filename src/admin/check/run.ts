/** Runs the checks in order, and comes to a verdict. It starts from "not proven". */
import { Exit, explain, Fatal } from "../../base/errors";
import { setDebug } from "../../base/log";
import { readKernelOptions, withKernelOptions } from "../../settings/kernel";
import { PluginRunnerSettings } from "../../settings/plugin-runner";
import { type Entry, overlay, resolve, type Settings } from "../../settings/table";
import type { DoubtKind } from "../../settings/values";
import { broadcasts, type Reach } from "../../supervisor/session";
import { LUKSRKU_PATIENCE_MS } from "../../supervisor/survey";
import { derivationMemory } from "../../volumes/luks";
import { hostEntries, planImage } from "../image/plan";
import { Asking } from "./asking";
import { bindingsOf } from "./clevis";
import { checkEntries } from "./entries";
import { about, asWarning, type Finding } from "./finding";
import { sealingOf } from "./image/sealed";
import { checkBootSpace, checkCpu, checkMemory } from "./machine";
import { checkMeans } from "./means";
import { askingOf, needsSecret, type Target } from "./opening";
import type { Performance } from "./rehearsal";
import { askFromHere, askingTargets, namedTargets, openFromHere } from "./running";
import type { Answers } from "./servers";
import { lateTargets } from "./storage/late";

const DEFAULT_TIMEOUT_S = 12;
/** The other flags change how servers are asked, and so describe something else than the boot. */
const FOR_CHECK_ITSELF: string[] = ["timeout", "debug", "delay", "retry", "dh-bits", "dh-params"];

export interface Request {
  flags: Entry[];
  settingsFile: string | undefined;
  devices: string[];
  bundleName: string | undefined;
  accepted: DoubtKind[];
}

interface Here {
  settings: Settings;
  ask(targets: Target[]): Promise<Answers>;
  signal: AbortSignal;
}

async function* tryFromHere(targets: Target[], here: Here): AsyncGenerator<Finding> {
  const { findings, supplies } = await here.ask(targets);
  const isOptional =
    targets.length > 0 &&
    targets.every((one: Target): boolean => one.isOptional || !needsSecret(one));
  yield* isOptional ? findings.map(asWarning) : findings;
  yield* await openFromHere(targets, supplies, here.settings, here.signal);
}

/** The volumes that the real system opens. Returns all the volumes that were looked at. */
async function* checkRest(
  performances: Performance[],
  here: Here,
): AsyncGenerator<Finding, Target[]> {
  const targets: Target[] = [];
  for (const { volumes } of performances) {
    if (!volumes) continue;
    const late = await lateTargets(volumes, here.signal);
    if (late.some(needsSecret)) yield* tryFromHere(late, here);
    else yield* await openFromHere(late, [], here.settings, here.signal);
    targets.push(...volumes.targets, ...late);
    if (volumes.targets.length > 0) continue;
    if (!volumes.isRootKnown)
      yield about("volume")(
        "failed",
        "the image opens none, and what the root is on cannot be seen",
        "name one with --device",
      );
    else if (late.length === 0) yield about("volume")("ok", "none has to be unlocked");
  }
  return targets;
}

async function costliestSlot(targets: Target[], signal: AbortSignal): Promise<number> {
  const sources = targets.flatMap(({ wanted }: Target): string[] => {
    if (wanted.asker === "zfs") return [];
    return [
      wanted.asker === "none"
        ? wanted.name
        : (new Map(wanted.options).get("header") ?? wanted.source),
    ];
  });
  const costs = [...new Set(sources)].map(
    (source: string): Promise<number> => derivationMemory(source, signal),
  );
  return Math.max(0, ...(await Promise.all(costs)));
}

async function* checkAll(
  request: Request,
  runner: PluginRunnerSettings,
  stored: Entry[],
  accepted: DoubtKind[],
  signal: AbortSignal,
): AsyncGenerator<Finding> {
  const { flags, devices } = request;
  const entries = overlay(withKernelOptions(stored, readKernelOptions()), flags);
  const settings = { ...resolve(entries), accepted };
  setDebug(settings.debug);
  const [ofMeans, means] = await checkMeans(entries, settings, devices.length === 0, signal);
  yield* ofMeans;
  const { keys } = means;
  const usualS =
    DEFAULT_TIMEOUT_S +
    (broadcasts(resolve(overlay(stored, flags))) ? LUKSRKU_PATIENCE_MS / 1000 : 0);
  const limitMs = (resolve(flags).timeout ?? usualS) * 1000;
  const hereWith = (chosen: Settings, reach: Reach): Here => {
    const known = new Map<string, Answers>();
    const own = { ...means, luksrku: chosen.luksrku && means.luksrku };
    const ask = async (targets: Target[]): Promise<Answers> => {
      const bound = chosen.clevis ? await bindingsOf(askingOf(targets), signal) : [];
      const key = JSON.stringify(bound);
      const answers =
        known.get(key) ?? (await askFromHere(chosen, own, bound, reach, limitMs, signal));
      known.set(key, answers);
      return answers;
    };
    return { settings: chosen, ask, signal };
  };
  const here = hereWith(settings, "links");

  let targets = await namedTargets(devices, request.bundleName, signal);
  if (devices.length > 0) yield* tryFromHere(targets, here);
  const asking = devices.length > 0 ? undefined : new Asking(limitMs);
  const performances = yield* checkEntries({
    files: planImage(stored, runner, keys),
    sealing: sealingOf(stored, keys),
    accepted,
    asking,
    signal,
  });
  if (asking) {
    // The agent for data disks gets none of our flags, and takes the network as it stands.
    targets = yield* checkRest(performances, hereWith({ ...resolve(stored), accepted }, "none"));
    const isRehearsed = performances.some(({ volumes }: Performance): boolean => !!volumes);
    const others = flags.filter(({ name }: Entry): boolean => !FOR_CHECK_ITSELF.includes(name));
    if (others.length > 0) {
      const names = [...new Set(others.map(({ name }: Entry): string => `--${name}`))].join(", ");
      yield about("settings")(
        "warning",
        `the boot does not get ${names}, so what follows from that proves nothing`,
        "put it in the settings file, and rebuild the image",
      );
    }
    // That still tells the admin what else there is to mend.
    if (!isRehearsed) targets = await askingTargets(signal);
    if (!isRehearsed || others.length > 0) yield* tryFromHere(isRehearsed ? [] : targets, here);
    if (!isRehearsed)
      yield about("initramfs")(
        "failed",
        "none that will boot could be rehearsed",
        "mend the faults above",
      );
  }
  const unpacked = Math.max(
    0,
    ...performances.map(({ unpackedBytes }: Performance): number => unpackedBytes),
  );
  yield* [
    checkCpu(),
    checkMemory(unpacked, await costliestSlot(targets, signal)),
    checkBootSpace(),
  ];
}

/** Entries that agree would say the same again, and a server is listed once. */
const identityOf = ({ check, subject, status, message, state }: Finding): string =>
  JSON.stringify([check, subject, status, state ?? message]);

export async function* runChecks(request: Request, signal: AbortSignal): AsyncGenerator<Finding> {
  let runner: PluginRunnerSettings;
  let stored: Entry[];
  try {
    runner = PluginRunnerSettings.read();
    stored = hostEntries(runner, request.settingsFile);
  } catch (error) {
    if (!(error instanceof Fatal) || error.status !== Exit.usage) throw error;
    yield about("settings")("failed", explain(error), "mend that, or no initramfs can be built");
    return;
  }
  const accepted = [...resolve(stored).accepted, ...request.accepted];
  const said = new Set<string>();
  for await (const found of checkAll(request, runner, stored, accepted, signal)) {
    const isAccepted = found.unproven && accepted.includes(found.unproven);
    const finding: Finding = isAccepted
      ? { ...found, status: "warning", message: `${found.message} (accepted)`, remedy: undefined }
      : found;
    const hasFailed = said.has(identityOf({ ...finding, status: "failed" }));
    if (!said.has(identityOf(finding)) && !(finding.status === "warning" && hasFailed))
      yield finding;
    said.add(identityOf(finding));
  }
}

export function verdictOf(
  findings: Finding[],
  { devices }: Request,
): { ok: boolean; verdict: string } {
  const failures = findings.filter(({ status }: Finding): boolean => status === "failed");
  const faults = failures.filter(({ unproven }: Finding): boolean => !unproven).length;
  const count = (number: number, noun: string): string =>
    `${number} ${noun}${number === 1 ? "" : "s"}`;
  if (faults > 0)
    return { ok: false, verdict: `NOT READY: mend ${count(faults, "fault")} before you reboot` };
  if (failures.length > 0)
    return {
      ok: false,
      verdict: `NOT PROVEN: the boot rests on ${count(failures.length, "thing")} that only a boot can show`,
    };
  if (devices.length > 0)
    return {
      ok: true,
      verdict: `OK: a server's secret opens ${devices.join(", ")}; no boot was rehearsed`,
    };
  const trusted = findings.some(({ unproven }: Finding): boolean => !!unproven);
  return {
    ok: true,
    verdict: `READY: this machine will unlock unattended${trusted ? ", if what is unproven holds" : ""}`,
  };
}
