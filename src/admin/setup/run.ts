/**
 * The steps of `setup`, in order. Each looks at what is there before it acts, so a run that was cut
 * off is finished by the next. A slot is made before any server hears of its key, and removed only
 * after all have another.
 */
import { Exit, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { holdsKeys, type KeyFiles, keyDirectory, readKeyFiles } from "../../keys/files";
import { type Keys, loadKeys } from "../../keys/load";
import { PluginRunnerSettings } from "../../settings/plugin-runner";
import { type Entry, resolve } from "../../settings/table";
import { makeKeys, ownKeyIds } from "../enroll/keys";
import { Passphrases } from "../enroll/passphrase";
import { sealKeys } from "../enroll/secret";
import { formatSection, machineName, sectionName, sshHostKey } from "../enroll/section";
import { finishStoring } from "../enroll/store";
import { labelOf } from "../enroll/volumes";
import { hostEntries } from "../image/plan";
import { confirm, gatherPassphrases, stepsOf } from "./consent";
import { requireSsh } from "./delivery";
import { finish } from "./finish";
import { gatherVolumes } from "./gathering";
import { headersOf, makePlan, type Plan } from "./plan";
import { readRecord, type SetupRecord, saveRecord, settled, type Target } from "./record";
import { refuseToOverwrite, sendToAll, writeOutput } from "./sending";
import {
  type Answer,
  areEqual,
  askServers,
  type Keyring,
  keyringOf,
  standingOf,
  withNewHolders,
} from "./servers";
import type { Progress } from "./situation";
import { fillSlots, warnOfOutliving } from "./slots";
import {
  applyWishes,
  isForgotten,
  oursToReplace,
  outdateTargets,
  requireOwnSection,
  targetsOf,
  type Wishes,
} from "./wishes";
import { dropSection, keepSection, keptSecret, takeLock } from "./workspace";

interface Identity extends Keys {
  files: KeyFiles;
}

async function identityFrom(stored: Entry[]): Promise<Identity> {
  const files = readKeyFiles(resolve(stored).keys);
  return { ...(await loadKeys(files)), files };
}

/** Undefined when there are no keys yet. */
async function presentIdentity(stored: Entry[]): Promise<Identity | undefined> {
  const { keydir, ...named } = resolve(stored).keys;
  const directory = keyDirectory({ keydir });
  finishStoring(directory);
  const exist = holdsKeys(directory) || Object.values(named).some(Boolean);
  return exist ? identityFrom(stored) : undefined;
}

/** While a server is down or has disabled us, every run would otherwise spend a slot. */
function refuseInTheDark(record: SetupRecord, targets: Target[], answers: Answer[]): void {
  const isSent =
    record.made.length > 0 && targets.every(({ isCurrent }: Target): boolean => isCurrent);
  const has = (...states: string[]): boolean =>
    answers.some(({ state }: Answer): boolean => states.includes(state));
  if (!isSent || record.holders.length === 0 || has("served", "undecryptable")) return;
  const refusal = (cause: string, remedy: string): Fatal =>
    new Fatal(
      `${cause}, so nothing was changed`,
      Exit.failure,
      `${remedy}; --rotate enrols a new key all the same`,
    );
  if (!has("refused")) throw refusal("no server has answered", "mandos-unlock check says why");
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

export async function runSetup(wishes: Wishes, signal: AbortSignal): Promise<number> {
  const lock = await takeLock(signal);
  const passphrases = new Passphrases(wishes.passfiles);
  if (wishes.output !== undefined) refuseToOverwrite(wishes.output);
  const stored = hostEntries(PluginRunnerSettings.read());
  const record = readRecord();
  let identity = await presentIdentity(stored);
  const hasNewSettings = applyWishes(record, wishes, identity?.keyId);
  const name = record.name ?? (await machineName());
  const targets = targetsOf(record, wishes);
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
  let answers = identity ? await ask(identity) : [];
  const served = answers.flatMap(({ keys }: Answer): Keyring | [] => keys ?? []);
  const kept = identity && keyringOf(await keptSecret(identity.pgp));
  const keyIds = await ownKeyIds(resolve(stored).keys);
  const plan = await makePlan(volumes, { kept, served, keyIds }, record, wishes.isRotation, signal);
  if (plan.isNewKey && !wishes.isRotation) refuseInTheDark(record, targets, answers);
  showState(plan, answers, record);
  if (plan.isNewKey) await warnOfOutliving(plan, served, signal);

  const before = standingOf(plan.keys, record.holders, answers);
  const isSecretNew =
    plan.lacking.some(({ header }: Plan["volumes"][number]): boolean => !header) ||
    !(areEqual(kept, plan.keys) || before.current.length > 0);
  // Nothing tells us which of the servers on the network is behind which ssh name.
  const isAmiss = before.stale.length > 0 || before.current.length < targets.length;
  if (isSecretNew) outdateTargets(record);
  // A person who takes a new section from us carries it to those servers too.
  for (const one of record.targets) if (!one.isNew && !targets.includes(one)) one.isCurrent = true;
  const unsent = targets.filter(({ isCurrent }: Target): boolean => !isCurrent);
  const pending = unsent.length === 0 && isAmiss ? targets : unsent;
  if (isSecretNew || hasNewSettings || pending.length > 0) requireOwnSection(record);
  if (pending.length > 0) requireSsh();
  const directory = keyDirectory(resolve(stored).keys);
  const steps = [
    ...(identity ? [] : [`make this machine's keys in ${directory}`]),
    ...stepsOf(plan),
    ...pending.map(({ to }: Target): string => `send the section [${sectionName(name)}] to ${to}`),
  ];
  if (steps.length > 0) await confirm(steps, wishes.isConfirmed, signal);
  const authority = await gatherPassphrases(plan, passphrases, served, signal);

  if (plan.isNewKey) {
    dropSection();
    record.made = [];
  }
  record.name = name;
  record.retiring = settled(plan.retiring, headersOf(volumes));
  saveRecord(record);
  if (!identity) {
    await makeKeys(directory, { name: sectionName(name), expirySeconds: 0 }, "ed25519");
    identity = await identityFrom(stored);
  }
  const { keyId, pgp, files } = identity;
  record.keyId = keyId;
  const { host, checker } = record;
  const enrolment = { name, host, checker, keyId, sshKey: sshHostKey() };
  const section = formatSection({
    ...enrolment,
    fingerprint: pgp.privateKey.getFingerprint(),
    blob: await sealKeys(plan.keys, pgp),
    replaceOnly: oursToReplace(record, wishes),
  });
  const mustTravel =
    isSecretNew || hasNewSettings || pending.length > 0 || isAmiss || before.current.length === 0;
  if (mustTravel) keepSection(section);
  await fillSlots(plan, authority, record, signal);

  if (wishes.output !== undefined) writeOutput(wishes.output, section);
  const sent = await sendToAll(pending, section, record, wishes.ssh, signal);
  if (sent.taken > 0) answers = await ask(identity);
  saveRecord(record);
  const progress: Progress = {
    ...{ wishes, record, plan, enrolment, files, lock, sent },
    standing: standingOf(plan.keys, record.holders, answers),
    isCarried: targets.length === 0,
    hasNewSettings,
    hasChanged: steps.length > 0,
  };
  return finish(progress, signal);
}
