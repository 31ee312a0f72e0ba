/**
 * The steps of `setup`, in order. Each looks at what is there before it acts, so a run that was cut
 * off is finished by the next. A slot is made before any server hears of its key, and removed only
 * after all have another.
 */
import { Exit, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { PluginRunnerSettings } from "../../settings/plugin-runner";
import { resolve } from "../../settings/table";
import { ownKeyIds } from "../enroll/keys";
import { Passphrases } from "../enroll/passphrase";
import { sealKeys, sealShares } from "../enroll/secret";
import { formatSection, machineName, sectionName, sshHostKey } from "../enroll/section";
import { labelOf } from "../enroll/volumes";
import { hostEntries } from "../image/plan";
import { confirm, gatherPassphrases, stepsOf } from "./consent";
import {
  hasBeenWeaker,
  newDeal,
  presentDeal,
  refuseUnknownShares,
  requireServers,
  setOf,
} from "./dealing";
import { requireSsh } from "./delivery";
import { finish } from "./finish";
import { gatherVolumes } from "./gathering";
import { type Identity, makeIdentity, planIdentity, presentIdentity } from "./identity";
import { outgoingShares, outgoingWhole } from "./outgoing";
import { headersOf, makePlan, type Plan } from "./plan";
import {
  readRecord,
  type SetupRecord,
  saveRecord,
  settled,
  type Target,
  thresholdOf,
} from "./record";
import { refuseToOverwrite, sendToAll, writeOutput } from "./sending";
import {
  type Answer,
  areEqual,
  askServers,
  type Keyring,
  keyringFrom,
  keyringOf,
  sharesIn,
  sharesOf,
  standingOf,
  withNewHolders,
} from "./servers";
import type { Progress } from "./situation";
import { fillSlots, warnOfOutliving } from "./slots";
import {
  applyWishes,
  forgetsServer,
  isForgotten,
  noteIdentity,
  oursToReplace,
  requireOwnSection,
  targetsOf,
  type Wishes,
} from "./wishes";
import { dropSections, keepSections, keptSecrets, takeLock } from "./workspace";

/** While a server is down or has disabled us, every run would otherwise spend a slot. */
function refuseInTheDark(record: SetupRecord, targets: Target[], answers: Answer[]): void {
  const isSent =
    record.made.length > 0 && targets.every(({ isCurrent }: Target): boolean => isCurrent);
  const has = (...states: string[]): boolean =>
    answers.some(({ state }: Answer): boolean => states.includes(state));
  const served = answers.filter(({ state }: Answer): boolean => state === "served");
  const hasTooFew = served.length > 0 && served.length < thresholdOf(record);
  if (!isSent || record.holders.length === 0 || (has("served", "undecryptable") && !hasTooFew))
    return;
  const refusal = (cause: string, remedy: string): Fatal =>
    new Fatal(
      `${cause}, so nothing was changed`,
      Exit.failure,
      `${remedy}; --rotate enrols a new key all the same`,
    );
  const few = hasTooFew ? "too few servers have given a share" : "no server has answered";
  if (!has("refused")) throw refusal(few, "mandos-unlock check says why");
  // The first refusal may mean that a server has lost the section.
  if (record.retiring.length > 0)
    throw refusal("the servers still refuse this machine", "enable it there");
}

function showState(plan: Plan, answers: Answer[], record: SetupRecord): void {
  say(`volumes: ${plan.volumes.map(labelOf).join(", ")}`);
  if (plan.isUnderWay && !plan.isNewKey)
    say(
      "going on with the new key of an earlier run; for yet another, use --rotate once this is done",
    );
  for (const { label, state } of record.made.length > 0 ? answers : [])
    if (state === "refused")
      say(
        `${label} refuses this machine; if it is disabled there, enable it, which setup never does`,
      );
}

function warnOfDatasets({ volumes }: Plan): void {
  for (const volume of volumes.filter(({ header }: Plan["volumes"][number]): boolean => !header))
    say(
      `warning: ${labelOf(volume)} keeps its key, which the servers' earlier sections still tell; run zfs change-key, and then mandos-unlock setup`,
    );
}

export async function runSetup(wishes: Wishes, signal: AbortSignal): Promise<number> {
  const lock = await takeLock(signal);
  const passphrases = new Passphrases(wishes.passfiles);
  if (wishes.output !== undefined) refuseToOverwrite(wishes.output);
  const stored = hostEntries(PluginRunnerSettings.read());
  const record = readRecord();
  const present = await presentIdentity(stored);
  const [earlierThreshold, losesServer] = [thresholdOf(record), forgetsServer(record, wishes)];
  const hasNewSettings = applyWishes(record, wishes, present?.keyId);
  const name = record.name ?? (await machineName());
  const targets = targetsOf(record, wishes);
  const isShared = thresholdOf(record) > 1;
  requireServers(record, wishes.output);
  const identityPlan = await planIdentity(stored, present, wishes.tpm);
  const volumes = await gatherVolumes(wishes.devices, record, signal);
  record.made = settled(record.made, headersOf(volumes));
  record.retiring = settled(record.retiring, headersOf(volumes));

  const ask = async ({ files }: Identity): Promise<Answer[]> => {
    say("asking the servers what they hold for this machine");
    const answers = await askServers(stored, files, wishes.seconds, signal);
    const heeded = answers.filter(
      (one: Answer): boolean => one.state === "served" || !isForgotten(one, wishes.forget),
    );
    record.holders = withNewHolders(record.holders, heeded);
    return heeded;
  };
  let answers = present ? await ask(present) : [];
  refuseUnknownShares(record, answers);
  const served = answers.flatMap(({ keys }: Answer): Keyring | [] => keys ?? []);
  const secrets = present ? await keptSecrets(present.pgp) : [];
  const pool = [...secrets.map(sharesIn), ...sharesOf(answers)];
  const kept = keyringOf(secrets[0]) ?? (await keyringFrom(sharesIn(secrets[0]).slice(0, 1), pool));
  const keyIds = await ownKeyIds(resolve(stored).keys);
  // What a server, a backup of it or a recording has once told stays valid until the key changes.
  const isForced =
    identityPlan.isReplaced ||
    hasBeenWeaker(record, earlierThreshold, answers) ||
    (isShared && losesServer);
  const rotation = isForced ? "forced" : wishes.isRotation ? "asked" : "no";
  const plan = await makePlan(volumes, { kept, served, keyIds }, record, rotation, signal);
  if (plan.isNewKey && rotation === "no") refuseInTheDark(record, targets, answers);
  showState(plan, answers, record);
  if (plan.isNewKey) await warnOfOutliving(plan, served, signal);
  if (isForced) warnOfDatasets(plan);

  const isDue =
    identityPlan.isReplaced ||
    plan.lacking.some(({ header }: Plan["volumes"][number]): boolean => !header);
  const before = standingOf(plan.keys, record.holders, answers);
  const isKnown = areEqual(kept, plan.keys) || before.current.length > 0;
  const known = isShared && !isDue ? await presentDeal(record, plan.keys, pool) : undefined;
  const { isSecretNew, pending, isLacking } = isShared
    ? outgoingShares(record, answers, known, hasNewSettings)
    : outgoingWhole(record, targets, before, isDue || !isKnown);
  const mustSend = isSecretNew || hasNewSettings || pending.length > 0;
  if (mustSend) requireOwnSection(record);
  if (pending.length > 0) requireSsh();
  const what = isShared
    ? `a share of [${sectionName(name)}], ${thresholdOf(record)} of ${targets.length},`
    : `the section [${sectionName(name)}]`;
  const steps = [
    ...identityPlan.steps,
    ...stepsOf(plan),
    ...pending.map(({ to }: Target): string => `send ${what} to ${to}`),
  ];
  if (steps.length > 0) await confirm(steps, wishes.isConfirmed, signal);
  const authority = await gatherPassphrases(plan, passphrases, served, signal);

  if (plan.isNewKey) {
    dropSections();
    record.made = [];
  }
  record.name = name;
  record.retiring = settled(plan.retiring, headersOf(volumes));
  if (identityPlan.isReplaced) record.holdsImages = true;
  saveRecord(record);
  const identity = await makeIdentity(stored, present, identityPlan, name);
  const { keyId, pgp, files } = identity;
  if (identityPlan.isReplaced) noteIdentity(record, wishes, keyId);
  record.keyId = keyId;
  const { host, checker } = record;
  const enrolment = { name, host, checker, keyId, sshKey: sshHostKey() };
  const sectionWith = (blob: Buffer): string =>
    formatSection({
      ...enrolment,
      fingerprint: pgp.privateKey.getFingerprint(),
      blob,
      replaceOnly: oursToReplace(record, wishes),
    });
  const deal = isShared ? (known ?? (await newDeal(record, plan.keys, answers, pool))) : undefined;
  const section = deal ? "" : sectionWith(await sealKeys(plan.keys, pgp));
  const sections: string[] = [];
  for (const shares of deal ?? []) sections.push(sectionWith(await sealShares(shares, pgp)));
  if (mustSend || isLacking) keepSections(deal ? sections : section);
  await fillSlots(plan, authority, record, signal);

  if (wishes.output !== undefined) writeOutput(wishes.output, section);
  const sectionOf = (target: Target): string => sections[targets.indexOf(target)] ?? section;
  const sent = await sendToAll(pending, sectionOf, record, wishes.ssh, signal);
  // What the old keys were served says nothing of the new.
  if (sent.taken > 0 || identityPlan.isReplaced) answers = await ask(identity);
  saveRecord(record);
  const progress: Progress = {
    ...{ wishes, record, plan, enrolment, files, lock, sent },
    standing: standingOf(deal ? setOf(deal) : plan.keys, record.holders, answers),
    isCarried: targets.length === 0,
    hasNewSettings,
    hasChanged: steps.length > 0,
  };
  return finish(progress, signal);
}
