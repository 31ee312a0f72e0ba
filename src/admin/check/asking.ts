/** Asks the servers as an image would. Images that agree share one request. */
import { readLastBoot } from "../../agent/last-boot";
import { canonicalAddress, type ServerName } from "../../linux/address";
import { trailOf } from "../../supervisor/server-news";
import { namedServers } from "../../supervisor/session";
import type { Surveyed } from "../../supervisor/survey";
import { type Bound, requestsFor } from "../../volumes/clevis/bindings";
import { IMAGE_DATABASE } from "../image/plan";
import { wholeAnswers } from "./answers";
import { about, type Doubt, type Finding, type Problem, SAFE_TIMEOUT_S } from "./finding";
import type { Asked } from "./inside";
import { doubtsOf, type HeldLink } from "./network/paths";
import { type NetworkPlan, planNetwork } from "./network/plan";
import { callInside, type Rehearsed } from "./rehearsed";
import type { Answers } from "./servers";
import type { Wanted } from "./trial";

const BEHIND_A_BRIDGE =
  "it is behind a bridge port that the boot lacks, as a guest of this machine is";

function isLookedUp(
  { name, protocol }: Omit<Asked, "secret">,
  { stage, reading }: Rehearsed,
): boolean {
  const isNamed =
    protocol === "tang" ||
    namedServers(reading.settings).some(({ host }: ServerName): boolean => host === name);
  const listed = stage.text("/etc/hosts").replace(/#.*/g, "").toLowerCase().split(/\s+/);
  return isNamed && !canonicalAddress(name) && !listed.includes(name.toLowerCase());
}

function doubtsOfLuksrku({ reading }: Rehearsed): Doubt[] {
  const { timeout = SAFE_TIMEOUT_S } = reading.settings.luksrku ?? {};
  const cause = `the boot gives up on luksrku after ${timeout} s, and a cold link may take longer`;
  const remedy = "take timeout= out of the kernel option luksrku=";
  return timeout < SAFE_TIMEOUT_S ? [{ kind: "timeout", cause, remedy }] : [];
}

/** Finds out what each way rests on, while the kernel still knows its neighbours. */
async function weigh(
  asked: Asked[],
  plan: NetworkPlan,
  image: Rehearsed,
  bound: Bound[],
): Promise<Answers> {
  const last = readLastBoot();
  const proven = last?.way === image.reading.way ? last.volumes : [];
  const doubts = new Map<Surveyed, Doubt[]>();
  const servers = asked.map(({ secret, ...status }: Asked): Surveyed => {
    if (secret === undefined) return { ...status, secret };
    const found = doubtsOf(status, plan.links);
    if (!found)
      return { ...status, state: "unreachable", detail: BEHIND_A_BRIDGE, secret: undefined };
    const server = { ...status, secret: Buffer.from(secret, "base64") };
    const ofName = isLookedUp(status, image) ? plan.resolver.doubts : [];
    const ofTime = status.protocol === "luksrku" ? doubtsOfLuksrku(image) : [];
    const hasWorked = proven.some(
      ({ address }: { address: string }): boolean => address === trailOf(status),
    );
    doubts.set(server, hasWorked ? [] : [...new Set([...found, ...ofName, ...ofTime])]);
    return server;
  });
  const links = plan.links.flatMap(({ name, isChosen }: HeldLink): string[] =>
    isChosen ? [name] : [],
  );
  const { keyId, settings } = image.reading;
  const answers = await wholeAnswers(
    { servers, links, linkProblem: "none that the boot will have can be used now" },
    { mandos: keyId !== "", luksrku: settings.luksrku?.isOff === false, bound },
    (server: Surveyed): Doubt[] => doubts.get(server) ?? [],
  );
  if (answers.supplies.length > 0) return answers;
  const obstacles = plan.obstacles.map(
    ({ cause, remedy }: Problem): Finding => about("network")("failed", cause, remedy),
  );
  return { findings: [...obstacles, ...answers.findings], supplies: [] };
}

export class Asking {
  readonly #limitMs: number;
  readonly #known = new Map<string, Answers>();

  constructor(limitMs: number) {
    this.#limitMs = limitMs;
  }

  async as(image: Rehearsed, volumes: Wanted[], signal: AbortSignal): Promise<Answers> {
    const { stage, drivers, reading, options } = image;
    const plan = await planNetwork(stage, drivers, reading, options);
    const { servers, connect, priority, requireSignature, timeout, luksrku, clevis } =
      reading.settings;
    const bound = clevis ? await callInside(stage, "bindings", { volumes }, signal) : [];
    const agreement = JSON.stringify([
      [reading.keyId, stage.text("/conf/conf.d/mandos/pubkey.txt"), stage.text("/etc/hosts")],
      [servers, connect, priority, requireSignature, timeout, plan.links, plan.resolver],
      [luksrku, stage.read(IMAGE_DATABASE), bound],
      readLastBoot()?.way === reading.way,
    ]);
    let answers = this.#known.get(agreement);
    if (!answers) {
      stage.write("/etc/resolv.conf", plan.resolver.text);
      const limitMs = Math.min(this.#limitMs, (timeout ?? Number.POSITIVE_INFINITY) * 1000);
      const request = { links: plan.links, limitMs, requests: requestsFor(bound) };
      const asked = plan.links.length > 0 ? await callInside(stage, "ask", request, signal) : [];
      answers = await weigh(asked, plan, image, bound);
      this.#known.set(agreement, answers);
    }
    return answers;
  }
}
