/** Between the keys of volumes and the OpenPGP message that a server keeps. */
import { causeOf, Exit, Fatal } from "../../base/errors";
import { mebibytes } from "../../base/text";
import type { PgpKeys } from "../../keys/pgp-key";
import { Decrypter } from "../../openpgp/decrypt";
import { MAX_SECRET_LENGTH } from "../../openpgp/limits";
import { ANY_VOLUME, encodeBundle, isBundle } from "../../volumes/bundle";
import { deal, encodeShares, type Share } from "../../volumes/shares";
import { seal } from "./pgp";

/** A lone key stays plain, so Debian's client can use it, unless it would pass for a bundle. */
function asSecret(keys: Map<string, Buffer>): Buffer {
  const only = keys.size === 1 ? keys.get(ANY_VOLUME) : undefined;
  const secret = only && !isBundle(only) ? only : encodeBundle(keys);
  if (secret.length > MAX_SECRET_LENGTH) {
    throw new Fatal(
      `the secret would be larger than the limit of ${mebibytes(MAX_SECRET_LENGTH)}`,
      Exit.usage,
    );
  }
  return secret;
}

/** Only for what this machine has sealed and kept, never for what came from the network. */
export function unseal(blob: Buffer, pgp: PgpKeys): Promise<Buffer> {
  return new Decrypter(pgp, true).open(blob);
}

async function sealSecret(secret: Buffer, pgp: PgpKeys): Promise<Buffer> {
  const blob = await seal(secret, pgp).catch((error: unknown): Buffer => {
    throw new Fatal(`cannot encrypt with this OpenPGP key: ${causeOf(error)}`, Exit.keys);
  });
  if (!(await unseal(blob, pgp)).equals(secret))
    throw new Fatal("the secret did not decrypt again");
  return blob;
}

export function sealKeys(keys: Map<string, Buffer>, pgp: PgpKeys): Promise<Buffer> {
  return sealSecret(asSecret(keys), pgp);
}

export function dealKeys(
  keys: Map<string, Buffer>,
  threshold: number,
  count: number,
): Promise<Share[]> {
  const secret = asSecret(keys);
  // Each share holds all of the secret, encrypted, and a boot must have room for them.
  if (secret.length * count > MAX_SECRET_LENGTH)
    throw new Fatal(
      `${count} shares of this secret would be larger than the limit of ${mebibytes(MAX_SECRET_LENGTH)} together`,
      Exit.usage,
    );
  return deal(secret, threshold, count);
}

export function sealShares(shares: Share[], pgp: PgpKeys): Promise<Buffer> {
  return sealSecret(encodeShares(shares), pgp);
}
