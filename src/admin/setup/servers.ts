/** What the servers hold for this machine, and whether all of them hold the same. */
import { SERVER_STATES, type ServerState } from "../../channel/status";
import type { KeyFiles } from "../../keys/files";
import { readKernelOptions, withKernelOptions } from "../../settings/kernel";
import { type Entry, resolve } from "../../settings/table";
import { labelOf } from "../../supervisor/server-news";
import { byServer, type Surveyed, survey } from "../../supervisor/survey";
import { decodeKeys, isShare } from "../../volumes/bundle";
import {
  bestHolding,
  decodeShares,
  isEnough,
  type Offer,
  type Share,
  secretOf,
} from "../../volumes/shares";
import type { Holder } from "./record";

/** A secret, by volume. */
export type Keyring = Map<string, Buffer>;

export interface Answer extends Holder {
  label: string;
  state: ServerState;
  /** For a share, what it makes with those of the other servers. */
  keys: Keyring | undefined;
  shares: Share[];
}

export const DEFAULT_TIMEOUT_S = 12;

export function keyringOf(secret: Buffer | undefined): Keyring | undefined {
  try {
    return secret && decodeKeys(secret);
  } catch {
    return undefined;
  }
}

export function sharesIn(secret: Buffer | undefined): Share[] {
  try {
    return secret && isShare(secret) ? decodeShares(secret) : [];
  } catch {
    return [];
  }
}

export const offersOf = (lists: Share[][]): Offer<undefined>[] =>
  lists.map((shares: Share[]): Offer<undefined> => ({ source: undefined, shares }));

/** What `shares` make together with those of `pool`. */
export async function keyringFrom(shares: Share[], pool: Share[][]): Promise<Keyring | undefined> {
  const holding = bestHolding(shares, offersOf(pool));
  return holding && isEnough(holding)
    ? secretOf(holding).then(keyringOf, (): undefined => undefined)
    : undefined;
}

export const sharesOf = (answers: Answer[]): Share[][] =>
  answers.map(({ shares }: Answer): Share[] => shares);

export function areEqual(one: Keyring | undefined, other: Keyring): boolean {
  const isShared = ([name, key]: [string, Buffer]): boolean => !!one?.get(name)?.equals(key);
  return one?.size === other.size && [...other].every(isShared);
}

/** Asks as a boot would, but waits for every server, also for one that wants an approval. */
export async function askServers(
  stored: Entry[],
  files: KeyFiles,
  seconds: number,
  signal: AbortSignal,
): Promise<Answer[]> {
  const settings = resolve(withKernelOptions(stored, readKernelOptions()));
  const { servers } = await survey(
    settings,
    { keys: files },
    seconds * 1000,
    signal,
    "links",
    true,
  );
  const progress = ({ state }: Surveyed): number => SERVER_STATES.indexOf(state);
  const answers = byServer(servers).flatMap((ways: Surveyed[]): Answer[] => {
    const [best] = ways.toSorted((a: Surveyed, b: Surveyed): number => progress(b) - progress(a));
    if (!best) return [];
    const { name, port, state, secret } = best;
    const addresses = [...new Set(ways.map(({ address }: Surveyed): string => address))];
    const held = { keys: keyringOf(secret), shares: sharesIn(secret) };
    return [{ name, port, addresses, label: labelOf(best), state, ...held }];
  });
  for (const answer of answers) answer.keys ??= await keyringFrom(answer.shares, sharesOf(answers));
  return answers;
}

/** Each answer counts for one holder. Servers of one name trade it, so addresses come first. */
function pairUp(holders: Holder[], answers: Answer[]): Map<Holder, Answer> {
  const sharesAddress = (one: Holder, other: Holder): boolean =>
    one.addresses.some((address: string): boolean => other.addresses.includes(address));
  const rules: (typeof sharesAddress)[] = [
    (one: Holder, other: Holder): boolean => sharesAddress(one, other) && one.port === other.port,
    sharesAddress,
  ];
  const pairs = new Map<Holder, Answer>();
  for (const isSame of rules) {
    for (const holder of holders) {
      const taken = [...pairs.values()];
      const answer = answers.find(
        (one: Answer): boolean => !taken.includes(one) && isSame(holder, one),
      );
      if (answer && !pairs.has(holder)) pairs.set(holder, answer);
    }
  }
  return pairs;
}

/** `holders`, and the servers that have now served us for the first time. */
export function withNewHolders(holders: Holder[], answers: Answer[]): Holder[] {
  const known = [...pairUp(holders, answers).values()];
  const others = answers.filter(
    (one: Answer): boolean => (!!one.keys || one.shares.length > 0) && !known.includes(one),
  );
  return [
    ...holders,
    ...others.map(({ name, port, addresses }: Holder): Holder => ({ name, port, addresses })),
  ];
}

export interface Standing {
  /** The servers that have `keys`, and those that have another secret. */
  current: Answer[];
  stale: Answer[];
  /** For each server that may have another secret, why we cannot tell. */
  unknown: string[];
}

/** `wanted` is a whole secret, or the set of shares. */
export function standingOf(
  wanted: Keyring | string,
  holders: Holder[],
  answers: Answer[],
): Standing {
  const pairs = pairUp(holders, answers);
  const served = answers.filter(({ state }: Answer): boolean => state === "served");
  // One that refuses us and has never served us is somebody else's.
  const isSilent = (one: Answer): boolean =>
    one.state !== "served" &&
    (!["refused", "undecryptable"].includes(one.state) || [...pairs.values()].includes(one));
  const said = (state: ServerState): string =>
    ({ found: "no answer in time", waiting: "waiting for approval" })[state as string] ?? state;
  const isCurrent = ({ keys, shares: [share] }: Answer): boolean =>
    typeof wanted === "string" ? share?.set === wanted : !share && areEqual(keys, wanted);
  const isFirst = ({ shares: [share] }: Answer, index: number): boolean =>
    !share ||
    served.findIndex((one: Answer): boolean => one.shares[0]?.digest === share.digest) === index;
  return {
    current: served.filter(isFirst).filter(isCurrent),
    stale: served.filter((one: Answer): boolean => !isCurrent(one)),
    unknown: [
      ...answers
        .filter(isSilent)
        .map(({ label, state }: Answer): string => `${label} gave no secret (${said(state)})`),
      ...holders
        .filter((holder: Holder): boolean => !pairs.has(holder))
        .map(
          ({ name, addresses }: Holder): string =>
            `${addresses[0]} ("${name}") has served this machine before, and was not seen now`,
        ),
    ],
  };
}
