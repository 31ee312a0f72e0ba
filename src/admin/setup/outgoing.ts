/** Which servers must be told of the secret. */
import { type Deal, lackingShares } from "./dealing";
import type { SetupRecord, Target } from "./record";
import type { Answer, Standing } from "./servers";
import { outdateTargets } from "./wishes";

interface Outgoing {
  isSecretNew: boolean;
  pending: Target[];
  /** Some server lacks it, be it one that we do not send to. */
  isLacking: boolean;
}

export function outgoingWhole(
  record: SetupRecord,
  targets: Target[],
  before: Standing,
  isSecretNew: boolean,
): Outgoing {
  // Nothing tells us which of the servers on the network is behind which ssh name.
  const isAmiss = before.stale.length > 0 || before.current.length < targets.length;
  if (isSecretNew) outdateTargets(record);
  // A person who takes a new section from us carries it to those servers too.
  for (const one of record.targets) if (!one.isNew && !targets.includes(one)) one.isCurrent = true;
  const unsent = targets.filter(({ isCurrent }: Target): boolean => !isCurrent);
  const pending = unsent.length === 0 && isAmiss ? targets : unsent;
  return { isSecretNew, pending, isLacking: isAmiss || before.current.length === 0 };
}

/** `deal` is undefined where new shares are due. */
export function outgoingShares(
  record: SetupRecord,
  answers: Answer[],
  deal: Deal | undefined,
  hasNewSettings: boolean,
): Outgoing {
  if (!deal) outdateTargets(record);
  const pending = lackingShares(record.targets, deal ? answers : [], hasNewSettings);
  return { isSecretNew: !deal, pending, isLacking: false };
}
