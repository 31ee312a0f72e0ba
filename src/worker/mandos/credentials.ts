/** Turns the four key files into what an exchange and a decryption need. */
import { Fatal } from "../../base/errors";
import type { Job } from "../../channel/orders";
import { type KeyFile, type KeyFiles, type KeyRole, mapRoles } from "../../keys/files";
import type { Decrypter } from "../../openpgp/decrypt";
import type { TlsServer } from "../../tls/server";
import { isShare } from "../../volumes/bundle";
import { sendReport } from "../report";

export interface Tls {
  keyId: string;
  newServer(): TlsServer;
}

export interface Credentials {
  tls: Promise<Tls>;
  decrypter: Promise<Decrypter>;
}

const nextTurn = (): Promise<void> =>
  new Promise((resolve: () => void): void => void setImmediate(resolve));

async function loadTls(files: KeyFiles, job: Job): Promise<Tls> {
  const { loadTlsKey } = await import("../../keys/tls-key");
  const { parsePriority } = await import("../../tls/priority");
  const { TlsServer } = await import("../../tls/server");
  const { keyId } = await import("../../tls/spki");
  const identity = await loadTlsKey(files.tlsPubkey, files.tlsPrivkey);
  const policy = parsePriority(job.priority);
  return {
    keyId: keyId(identity.spki),
    newServer: (): TlsServer => new TlsServer(identity, policy),
  };
}

/** It goes in steps, so that a server's hello can be answered between them. */
async function loadDecrypter(files: KeyFiles, job: Job): Promise<Decrypter> {
  const { loadPgpKeys } = await import("../../keys/pgp-key");
  await nextTurn();
  const { Decrypter } = await import("../../openpgp/decrypt");
  await nextTurn();
  const keys = await loadPgpKeys(files.pubkey, files.seckey);
  // Otherwise anyone with our public key could make up a whole set.
  return new Decrypter(keys, job.requireSignature, (secret: Buffer): string | undefined =>
    isShare(secret) ? "a share must be" : undefined,
  );
}

/** Code and keys are loaded after the first packets have left, while the server is busy forking. */
export function loadCredentials(job: Job, keys: NonNullable<Job["keys"]>): Credentials {
  const files = mapRoles(
    (role: KeyRole): KeyFile => ({
      path: keys[role].path,
      bytes: Buffer.from(keys[role].data, "base64"),
    }),
  );
  const tls = nextTurn().then((): Promise<Tls> => loadTls(files, job));
  const decrypter = tls.then(nextTurn).then((): Promise<Decrypter> => loadDecrypter(files, job));
  decrypter.then(
    async (): Promise<void> => sendReport({ type: "ready", keyId: (await tls).keyId }),
    (error: unknown): void => {
      if (!(error instanceof Fatal)) throw error;
      sendReport({ type: "bad keys", cause: error.message, remedy: error.remedy });
      process.exit(0);
    },
  );
  return { tls, decrypter };
}
