/** Takes one boot entry as far as a running system can: up to testing the key on each volume. */
import { existsSync } from "node:fs";
import { causeOf, codeOf, remedyOf } from "../../base/errors";
import { readIfPresent } from "../../base/files";
import type { DoubtKind } from "../../settings/values";
import type { ImageFile } from "../image/plan";
import { SEALED_KEYS_PATH } from "../image/sealing";
import type { Asking } from "./asking";
import { about, type Finding, unproven } from "./finding";
import {
  holdsKeys,
  holdsOurBinary,
  outdated,
  rebuilding,
  startsAgent,
  whoCanRead,
  whoCanWrite,
} from "./image/contents";
import { checkSealed, checkTpmDriver, type Sealing } from "./image/sealed";
import { Stage } from "./image/stage";
import type { BootEntry, ImagePart } from "./loaders/entry";
import { askingOf, needsSecret, openAll, type Target } from "./opening";
import { lastValue, stoppers } from "./options";
import { beginRehearsal, callInside, imageOf, type Rehearsed } from "./rehearsed";
import { bootDatasets, type Dataset } from "./storage/datasets";
import type { Handover } from "./storage/late";
import { findNeeds } from "./storage/needs";
import { checkRoot } from "./storage/root";
import { bootTable } from "./storage/table";
import { changedSince, earlyTargets, listedVolumes, noAgent, openedEarly } from "./storage/targets";
import type { Tried, Wanted } from "./trial";

export interface Context {
  /** What would go into an image today. */
  files: ImageFile[];
  /** Undefined unless the private keys are to be sealed. */
  sealing: Sealing | undefined;
  accepted: DoubtKind[];
  /** Undefined to look at the image's contents and no further. */
  asking: Asking | undefined;
  signal: AbortSignal;
}

export interface Performance {
  findings: Finding[];
  /** It lets others read the keys, which is a fault whether or not it boots. */
  exposure: Finding[];
  unpackedBytes: number;
  /** Undefined unless the rehearsal came as far as the volumes. */
  volumes?: Handover & { targets: Target[]; isRootKnown: boolean };
}

function checkOptions({ options, reading, stage }: Rehearsed, { source }: BootEntry): Finding[] {
  const finding = about("settings");
  const words = [
    ...(reading.variables.MANDOS_OFF === "yes" ? ["mandos=off"] : []),
    ...stoppers(options),
  ];
  const init = lastValue(options, "rdinit");
  // The running kernel's own rdinit= belongs to whatever started it, if the image lacks that program.
  const isForeign =
    !stage.has(init ?? "") && readIfPresent("/proc/cmdline")?.includes(`rdinit=${init}`);
  if (init && init !== "/init" && !isForeign) words.push(`rdinit=${init}`);
  const remedy = `take it out of the boot loader's settings (${source})`;
  return [
    ...reading.problems.map(
      (problem: string): Finding => finding("warning", `the boot will be ${problem}`, remedy),
    ),
    ...(reading.settings.luksrku?.isOff
      ? [finding("warning", "the kernel is started with luksrku=off", remedy)]
      : []),
    ...words.map(
      (word: string): Finding => finding("failed", `the kernel is started with ${word}`, remedy),
    ),
  ];
}

async function rehearse(
  image: Rehearsed,
  asking: Asking,
  { accepted, signal }: Context,
  result: Performance,
): Promise<void> {
  const { stage, options, reading } = image;
  const table = await bootTable(stage, options, signal);
  const needs = await findNeeds(image, table, listedVolumes(), signal);
  result.findings.push(...needs.findings);
  // With cryptopts= or rd.luks., the options are meant to differ from the file.
  const isGiven = options.some((word: string): boolean =>
    /^(cryptopts|(rd\.)?luks\.(name|options))=/.test(word),
  );
  const changed = isGiven ? [] : await changedSince(table, signal);
  if (changed.length > 0) {
    const message = `does not hold the current crypttab entry of ${changed.join(", ")}`;
    result.findings.push(about("initramfs", image.path)("failed", message, image.rebuild));
  }
  const hasAgent = reading.variables.MANDOS_AGENT === "yes";
  const datasets = (await bootDatasets(stage, options, signal)).map(
    (one: Dataset): Target =>
      hasAgent || one.wanted.keyFile ? one : { ...one, obstacle: noAgent(image) },
  );
  const targets = [...earlyTargets(table, needs.entries, image), ...datasets];
  const isAsked = targets.some((one: Target): boolean => needsSecret(one) && !one.isOptional);
  const { findings, supplies } = isAsked
    ? await asking.as(image, askingOf(targets), signal)
    : { findings: [], supplies: [] };
  const tryInside = (volumes: Wanted[], secrets: Buffer[]): Promise<Tried[]> => {
    const encoded = secrets.map((secret: Buffer): string => secret.toString("base64"));
    return callInside(stage, "open", { volumes, secrets: encoded }, signal);
  };
  result.findings.push(...findings, ...(await openAll(targets, supplies, accepted, tryInside)));
  const early = [...(await openedEarly(table, signal)), ...needs.names];
  result.volumes = {
    early,
    targets,
    options,
    isDracut: stage.isDracut,
    isRootKnown: needs.isRootKnown,
  };
}

async function onStage(
  stage: Stage,
  entry: BootEntry,
  context: Context,
  result: Performance,
): Promise<void> {
  const path = imageOf(entry);
  const finding = about("initramfs", path);
  const rebuild = rebuilding(entry, stage.isDracut);
  result.unpackedBytes = stage.bytes;
  const exposed = holdsKeys(stage) && whoCanRead(path);
  if (exposed) result.exposure.push(finding("failed", exposed.cause, exposed.remedy));
  if (!startsAgent(stage)) {
    const remedy = `${rebuild}, and heed what that says of mandos-unlock`;
    result.findings.push(finding("failed", "does not hold mandos-unlock", remedy));
    return;
  }
  const isOurs = holdsOurBinary(stage);
  const stale = [...(isOurs ? [] : ["binary"]), ...outdated(stage, context.files)];
  result.findings.push(
    stale.length > 0
      ? finding("failed", `does not hold the current ${stale.join(", ")}`, rebuild)
      : finding(
          "ok",
          `holds the current binary, keys and settings${exposed ? "" : "; only root can read it"}`,
        ),
  );
  const { sealing, signal } = context;
  const ofSeal = sealing ? await checkSealed(stage, path, rebuild, sealing, signal) : [];
  result.findings.push(...ofSeal);
  const hasNoKeys = ofSeal[0]?.status === "failed" && stage.has(SEALED_KEYS_PATH);
  if (!isOurs || !context.asking || hasNoKeys) return;
  const image = await beginRehearsal(stage, entry, context.signal);
  result.findings.push(
    ...checkOptions(image, entry),
    ...(sealing ? await checkTpmDriver(image.drivers, path, rebuild) : []),
    ...(await checkRoot(image, entry, context.signal)),
  );
  await rehearse(image, context.asking, context, result);
}

export async function perform(entry: BootEntry, context: Context): Promise<Performance> {
  const result: Performance = { findings: [], exposure: [], unpackedBytes: 0 };
  const { title, kernel, images, doubt } = entry;
  if (doubt && context.asking)
    result.findings.push(unproven("loader", title, { ...doubt, kind: "loader" }));
  if (doubt && images.length === 0) return result;
  const finding = about("initramfs", imageOf(entry));
  if (context.asking && !existsSync(kernel)) {
    const remedy = "reinstall it, or update the boot loader's entries";
    result.findings.push(
      about("loader", title)("failed", `its kernel ${kernel} does not exist`, remedy),
    );
  }
  let stage: Stage | undefined;
  try {
    const absent = images.find(({ path }: ImagePart): boolean => !existsSync(path));
    if (absent || images.length === 0) throw new Error(`${absent?.path ?? "it"} does not exist`);
    for (const { path } of images) {
      const { cause, remedy } = whoCanWrite(path) ?? {};
      if (cause) result.exposure.push(about("initramfs", path)("failed", cause, remedy));
    }
    if (result.exposure.length > 0) return result;
    stage = await Stage.open(entry);
    await onStage(stage, entry, context, result);
  } catch (error) {
    if (context.signal.aborted) throw context.signal.reason;
    const remedy = codeOf(error) === "EACCES" ? "run the check as root" : rebuilding(entry);
    const message = `cannot be ${stage ? "rehearsed" : "read"}: ${causeOf(error)}`;
    result.findings.push(finding("failed", message, remedyOf(error) ?? remedy));
  } finally {
    stage?.close();
  }
  return result;
}
