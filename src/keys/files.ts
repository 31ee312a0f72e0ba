/** Finding and reading the four key files. Parsing them is left to the worker. */
import { existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf, codeOf, Exit, Fatal } from "../base/errors";
import { readLimited } from "../base/files";

export const KEY_FILE_NAMES = {
  pubkey: "pubkey.txt",
  seckey: "seckey.txt",
  tlsPubkey: "tls-pubkey.pem",
  tlsPrivkey: "tls-privkey.pem",
} as const;

export type KeyRole = keyof typeof KEY_FILE_NAMES;
export const KEY_ROLES: KeyRole[] = ["pubkey", "seckey", "tlsPubkey", "tlsPrivkey"];

export const PRIVATE_ROLES: KeyRole[] = ["seckey", "tlsPrivkey"];
/** In an image, it may stand in for the files of the private keys. */
export const SEALED_KEYS_NAME = "sealed-keys.json";

export const IMAGE_KEY_DIRECTORY = "/conf/conf.d/mandos";
export const OWN_KEY_DIRECTORY = "/etc/mandos-unlock/keys";
export const KEY_DIRECTORIES: string[] = [
  IMAGE_KEY_DIRECTORY,
  OWN_KEY_DIRECTORY,
  "/etc/keys/mandos",
  "/etc/mandos/keys",
];

export interface KeyFile {
  path: string;
  bytes: Buffer;
}

export type KeyFiles = Record<KeyRole, KeyFile>;
export type PrivateKeys = Partial<Record<KeyRole, Buffer>>;
export type KeyLocations = Partial<Record<KeyRole | "keydir", string>>;

export function keyError(file: Pick<KeyFile, "path">, cause: string, remedy?: string): Fatal {
  return new Fatal(`${file.path}: ${cause}`, Exit.keys, remedy);
}

export function mapRoles<T>(make: (role: KeyRole) => T): Record<KeyRole, T> {
  return {
    pubkey: make("pubkey"),
    seckey: make("seckey"),
    tlsPubkey: make("tlsPubkey"),
    tlsPrivkey: make("tlsPrivkey"),
  };
}

/** A directory that we may not search counts, so that the error says "permission denied". */
export function holdsKeys(directory: string): boolean {
  return KEY_ROLES.some((role: KeyRole): boolean => {
    try {
      return !!statSync(`${directory}/${KEY_FILE_NAMES[role]}`);
    } catch (error) {
      return codeOf(error) === "EACCES";
    }
  });
}

/** Whether there are keys, or some were named and so should be there. */
export function expectsKeys(locations: KeyLocations): boolean {
  return Object.values(locations).some(Boolean) || holdsKeys(keyDirectory(locations));
}

export function keyDirectory(locations: KeyLocations): string {
  return locations.keydir ?? KEY_DIRECTORIES.find(holdsKeys) ?? OWN_KEY_DIRECTORY;
}

function pathsOf(locations: KeyLocations): Record<KeyRole, string> {
  const directory = keyDirectory(locations).replace(/\/+$/, "");
  return mapRoles(
    (role: KeyRole): string => locations[role] ?? `${directory}/${KEY_FILE_NAMES[role]}`,
  );
}

/** Also for scripts that name each file of the image, as they did for Debian's client. */
export function sealedKeysPath(locations: KeyLocations): string | undefined {
  const paths = pathsOf(locations);
  return PRIVATE_ROLES.filter((role: KeyRole): boolean => !existsSync(paths[role]))
    .map((role: KeyRole): string => `${dirname(paths[role])}/${SEALED_KEYS_NAME}`)
    .find(existsSync);
}

export function readKeyFiles(locations: KeyLocations, unsealed: PrivateKeys = {}): KeyFiles {
  const paths = pathsOf(locations);
  return mapRoles((role: KeyRole): KeyFile => {
    const [path, bytes] = [paths[role], unsealed[role]];
    if (bytes && !existsSync(path)) return { path, bytes };
    try {
      return { path, bytes: readLimited(path) };
    } catch (error) {
      const hints: Record<string, string> = {
        ENOENT: "make keys with `mandos-unlock keygen`, or name them with --keydir",
        EACCES: "run as root, or name other keys with --keydir",
      };
      throw keyError({ path }, causeOf(error), hints[codeOf(error)]);
    }
  });
}
