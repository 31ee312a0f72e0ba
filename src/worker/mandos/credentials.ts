/** Turns the four key files into what an exchange and a decryption need. */
import { Fatal } from "../../base/errors";
import type { Job } from "../../channel/orders";
import { type KeyFile, type KeyFiles, type KeyRole, mapRoles } from "../../keys/files";
import { loadTlsKey } from "../../keys/tls-key";
import type { Decrypter } from "../../openpgp/decrypt";
import { type Policy, parsePriority } from "../../tls/priority";
import type { Identity } from "../../tls/schemes";
import { keyId } from "../../tls/spki";
import { isShare } from "../../volumes/bundle";
import { sendReport } from "../report";

export interface Credentials {
  identity: Promise<Identity>;
  decrypter: Promise<Decrypter>;
  policy: Policy;
}

const nextTurn = (): Promise<void> =>
  new Promise((resolve: () => void): void => void setImmediate(resolve));

async function loadDecrypter(files: KeyFiles, job: Job): Promise<Decrypter> {
  const { loadPgpKeys } = await import("../../keys/pgp-key");
  const { Decrypter } = await import("../../openpgp/decrypt");
  const keys = await loadPgpKeys(files.pubkey, files.seckey);
  // Otherwise anyone with our public key could make up a whole set.
  return new Decrypter(keys, job.requireSignature, (secret: Buffer): string | undefined =>
    isShare(secret) ? "a share must be" : undefined,
  );
}

/** Keys are parsed after the first packets have left, while the server is busy forking. */
export function loadCredentials(job: Job, keys: NonNullable<Job["keys"]>): Credentials {
  const files = mapRoles(
    (role: KeyRole): KeyFile => ({
      path: keys[role].path,
      bytes: Buffer.from(keys[role].data, "base64"),
    }),
  );
  const identity = nextTurn().then(
    (): Promise<Identity> => loadTlsKey(files.tlsPubkey, files.tlsPrivkey),
  );
  const decrypter = identity
    .then(nextTurn)
    .then((): Promise<Decrypter> => loadDecrypter(files, job));
  decrypter.then(
    async (): Promise<void> => sendReport({ type: "ready", keyId: keyId((await identity).spki) }),
    (error: unknown): void => {
      if (!(error instanceof Fatal)) throw error;
      sendReport({ type: "bad keys", cause: error.message, remedy: error.remedy });
      process.exit(0);
    },
  );
  return { identity, decrypter, policy: parsePriority(job.priority) };
}
