/** The steps of a rehearsal that the image's own binary takes, inside the unpacked image. */
import { wayOf } from "../../agent/last-boot";
import { onAbort } from "../../base/wait";
import { readKernelOptions } from "../../settings/kernel";
import { gatherMeans, isEmpty, type Means } from "../../supervisor/means";
import { jobFor, type SessionSettings } from "../../supervisor/session";
import { Supervisor } from "../../supervisor/supervisor";
import { type Surveyed, survey } from "../../supervisor/survey";
import type { Bound } from "../../volumes/clevis/bindings";
import type { TangRequest } from "../../volumes/clevis/pin";
import { bindingsOf } from "./clevis";
import { type HeldLink, heldAccess } from "./network/paths";
import { type Tried, tryVolume, type Wanted } from "./trial";

export interface Reading {
  settings: SessionSettings;
  /** As the boot scripts have them. */
  variables: Record<
    "DEVICE" | "IP" | "BOOT" | "RESUME" | "ROOT" | "MANDOS_OFF" | "MANDOS_AGENT",
    string
  >;
  /** Kernel options that the boot will pass over. */
  problems: string[];
  way: string;
  /** Empty without Mandos keys. */
  keyId: string;
}

/** Secrets are in base64, and go through pipes only. */
export type Asked = Omit<Surveyed, "secret"> & { secret: string | undefined };

export interface Steps {
  read: { request: object; reply: Reading };
  bindings: { request: { volumes: Wanted[] }; reply: Bound[] };
  ask: { request: { links: HeldLink[]; limitMs: number; requests: TangRequest[] }; reply: Asked[] };
  open: { request: { volumes: Wanted[]; secrets: string[] }; reply: Tried[] };
}

export type Request = {
  [Step in keyof Steps]: Steps[Step]["request"] & { step: Step; debug: boolean };
}[keyof Steps];

/** Shows that the confined worker starts with these libraries, and takes these keys. */
async function startWorker(
  settings: SessionSettings,
  means: Means,
  signal: AbortSignal,
): Promise<string> {
  const done = new AbortController();
  let keyId = "";
  onAbort(signal, (): void => done.abort());
  const job = { ...jobFor(settings, means), servers: [], luksrku: undefined, isHeld: true };
  await new Supervisor(job, heldAccess([]), {
    ready(id: string): void {
      keyId = id;
      done.abort();
    },
    network: (): void => {},
    status: (): void => {},
  }).run(done.signal);
  return keyId;
}

export async function takeStep(
  request: Request,
  settings: SessionSettings,
  signal: AbortSignal,
): Promise<Steps[keyof Steps]["reply"]> {
  if (request.step === "open") {
    const secrets = request.secrets.map((text: string): Buffer => Buffer.from(text, "base64"));
    const tried: Tried[] = [];
    for (const wanted of request.volumes) tried.push(await tryVolume(wanted, secrets, signal));
    return tried;
  }
  if (request.step === "bindings") return bindingsOf(request.volumes, signal);
  const means = (await gatherMeans(settings, "one of several", signal)) ?? {};
  signal.throwIfAborted();
  if (request.step === "ask") {
    if (isEmpty(means)) return [];
    const { servers } = await survey(
      settings,
      { ...means, requests: request.requests },
      request.limitMs,
      signal,
      heldAccess(request.links),
    );
    return servers.map(
      (one: Surveyed): Asked => ({ ...one, secret: one.secret?.toString("base64") }),
    );
  }
  const {
    DEVICE = "",
    IP = "",
    BOOT = "",
    RESUME = "",
    ROOT = "",
    MANDOS_OFF = "",
    MANDOS_AGENT = "",
  } = process.env;
  return {
    settings,
    variables: { DEVICE, IP, BOOT, RESUME, ROOT, MANDOS_OFF, MANDOS_AGENT },
    problems: readKernelOptions().problems,
    way: await wayOf(settings),
    keyId: await startWorker(settings, means, signal),
  };
}
