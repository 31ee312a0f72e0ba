/** Makes this machine's keys. */
import { causeOf, Exit, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { readKeyFiles } from "../../keys/files";
import { loadKeys } from "../../keys/load";
import { generatePgpKey, type PgpKeyWish } from "./pgp";
import { storeKeys } from "./store";
import { generateTlsKey, type KeyPair, type TlsKeyType } from "./tls-keygen";

/** Returns true if there were old keys. */
export async function makeKeys(
  directory: string,
  wish: PgpKeyWish,
  tlsType: TlsKeyType,
): Promise<boolean> {
  const pgp = await generatePgpKey(wish).catch((error: unknown): KeyPair => {
    throw new Fatal(
      `cannot make the OpenPGP key; check --name, --email and --comment: ${causeOf(error)}`,
      Exit.usage,
    );
  });
  const tls = await generateTlsKey(tlsType);
  const backups = storeKeys(directory, {
    pubkey: pgp.publicText,
    seckey: pgp.secretText,
    tlsPubkey: tls.publicText,
    tlsPrivkey: tls.secretText,
  });
  const { keyId } = await loadKeys(readKeyFiles({ keydir: directory }));
  say(`made keys in ${directory} with key ID ${keyId}`);
  if (backups) say(`the old keys are kept as *${backups}, and the server knows only those`);
  return backups !== undefined;
}
