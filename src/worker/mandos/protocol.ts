/** Mandos: found by mDNS, with TLS in reversed roles and a secret in OpenPGP. */
import { causeOf } from "../../base/errors";
import type { Job, Suspect } from "../../channel/orders";
import { Budget } from "../../openpgp/budget";
import type { TlsServer } from "../../tls/server";
import type { Candidate } from "../candidate";
import type { Protocol, Search, Tell } from "../protocol";
import type { Race } from "../race";
import { sendReport } from "../report";
import { type Credentials, loadCredentials, type Tls } from "./credentials";
import { MandosExchange, type Received } from "./exchange";
import { Line } from "./line";

/** For each byte. The peer picks the cipher, and this one runs in JavaScript. */
const RECEIVING_PRICES: Record<string, number> = { "CHACHA20-POLY1305": 45 };

async function decrypt(
  { blob, cipher }: Received,
  credentials: Credentials,
  candidate: Candidate,
  tell: Tell,
): Promise<boolean> {
  try {
    const decrypter = await credentials.decrypter;
    sendReport({ type: "decrypting", ...candidate });
    const budget = new Budget();
    budget.pay(blob.bytes.length * (RECEIVING_PRICES[cipher] ?? 0), `receiving it with ${cipher}`);
    tell("served", "", await decrypter.open(blob.bytes, budget));
    return true;
  } catch (error) {
    tell("undecryptable", causeOf(error));
    return false;
  } finally {
    blob.discard();
  }
}

type Debug = (message: string) => void;

async function discovery(job: Job, debug: Debug): Promise<Protocol<Received>["search"]> {
  const { Discovery } = await import("../discovery/discovery");
  return (race: Race, wanted: boolean): Search =>
    new Discovery(race, { retryMs: job.retryMs, wanted }, !job.isHeld, debug);
}

export async function mandos(
  job: Job,
  suspects: Suspect[],
  debug: Debug,
): Promise<Protocol<Received>> {
  const listing: Protocol<Received> = {
    errand: { protocol: "mandos", request: "" },
    servers: job.servers,
    search: job.discover ? await discovery(job, debug) : undefined,
  };
  if (!job.keys) return listing;
  const credentials = loadCredentials(job, job.keys);
  const line = new Line(suspects);
  return {
    ...listing,
    setbackMs: (candidate: Candidate): number => line.setbackMs(candidate),
    asking: {
      exchange: ({ address, port }: Candidate, tell: Tell): MandosExchange =>
        new MandosExchange(
          credentials.tls.then(({ newServer }: Tls): TlsServer => newServer()),
          {
            waiting: (): void => tell("waiting", ""),
            debug: (message: string): void => debug(`${address} port ${port}: ${message}`),
          },
        ),
      open: (received: Received, candidate: Candidate, tell: Tell): Promise<boolean> =>
        line.take(
          candidate,
          (): Promise<boolean> => decrypt(received, credentials, candidate, tell),
        ),
    },
  };
}
