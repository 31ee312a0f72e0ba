/** Makes this machine's keys, and knows those that it has had. */
import { causeOf, Exit, Fatal } from "../../base/errors";
import { listIfPresent } from "../../base/files";
import { say } from "../../base/log";
import { KEY_FILE_NAMES, type KeyLocations, keyDirectory, readKeyFiles } from "../../keys/files";
import { loadKeys } from "../../keys/load";
import { loadTlsKey } from "../../keys/tls-key";
import { keyId as idOf } from "../../tls/spki";
import { generatePgpKey, type PgpKeyWish } from "./pgp";
import { storeKeys } from "./store";
import { generateTlsKey, type KeyPair, type TlsKeyType } from "./tls-keygen";

/** Returns the key ID. */
export async function makeKeys(
  directory: string,
  wish: PgpKeyWish,
  tlsType: TlsKeyType,
): Promise<string> {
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
  return keyId;
}

/** The IDs of the present keys, and of the backups that `keygen --force` has kept. */
export async function ownKeyIds(locations: KeyLocations): Promise<string[]> {
  const directory = keyDirectory(locations);
  const { tlsPubkey, tlsPrivkey } = KEY_FILE_NAMES;
  const backups = listIfPresent(directory)
    .filter((name: string): boolean => name.startsWith(`${tlsPubkey}.~`))
    .map(
      (name: string): KeyLocations => ({
        ...locations,
        tlsPubkey: `${directory}/${name}`,
        tlsPrivkey: `${directory}/${name.replace(tlsPubkey, tlsPrivkey)}`,
      }),
    );
  const ids: string[] = [];
  for (const one of [locations, ...backups]) {
    try {
      const files = readKeyFiles(one);
      ids.push(idOf((await loadTlsKey(files.tlsPubkey, files.tlsPrivkey)).spki));
    } catch {
      // Those who need the keys themselves say what is wrong with them.
    }
  }
  return ids;
}
