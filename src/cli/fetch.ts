/** One secret for a person or a script, who will test it themselves. */
import { Exit, explain, Fatal } from "../base/errors";
import { readIfPresent } from "../base/files";
import { untilSignalled, withTimeout } from "../base/lifetime";
import type { Database, ListedVolume } from "../keys/luksrku";
import { type Entry, KEY_SETTINGS } from "../settings/table";
import { gatherMeans, usesMandos } from "../supervisor/means";
import { Narrator } from "../supervisor/narrator";
import { Session } from "../supervisor/session";
import type { Source } from "../supervisor/source";
import { goesByUuid, keyFor } from "../volumes/bundle";
import type { Bound } from "../volumes/clevis/bindings";
import { type CrypttabEntry, parseCrypttab } from "../volumes/crypttab";
import { luksVolume, uuidOf } from "../volumes/luks";
import { type Given, loadSettings } from "./flags";

const MANDOS_FLAGS: string[] = ["connect", "server", "keydir", ...KEY_SETTINGS];

export interface Wish {
  volume?: string;
  /** A device. */
  clevis?: string;
}

async function boundOn(device: string, signal: AbortSignal): Promise<Bound> {
  const { readBindings } = await import("../volumes/clevis/bindings");
  const bound = await readBindings(luksVolume(device, device, new Map()), signal);
  if (bound.bindings.length > 0) return bound;
  const causes = bound.flaws.map(({ cause }: { cause: string }): string => cause);
  throw new Fatal(`${device}: ${causes.join("; ")}`, Exit.usage, bound.flaws[0]?.remedy);
}

/** The name may be the database's, crypttab's or the UUID itself. One volume needs none. */
async function uuidIn(
  { volumes }: Database,
  name: string | undefined,
  signal: AbortSignal,
): Promise<string | undefined> {
  if (name === undefined) return volumes.length === 1 ? volumes[0]?.uuid : undefined;
  const named = volumes.find((one: ListedVolume): boolean => one.name === name);
  if (named) return named.uuid;
  const entry = parseCrypttab(readIfPresent("/etc/crypttab") ?? "").find(
    (one: CrypttabEntry): boolean => one.name === name,
  );
  const uuid = entry
    ? await uuidOf(luksVolume(name, entry.source, entry.options), signal)
    : name.toLowerCase().replace(/^uuid=/, "");
  return volumes.find((one: ListedVolume): boolean => one.uuid === uuid)?.uuid;
}

export async function fetchOnce(given: Given, { volume, clevis }: Wish): Promise<Buffer> {
  const loaded = loadSettings(given);
  const has = (...names: string[]): boolean =>
    given.flags.some(({ name }: Entry): boolean => names.includes(name));
  // Nothing here tests the secret, so a flag that names a protocol keeps the others' secrets out.
  const hasLuksrkuFlag = has("luksrku", "luksrku-server");
  const isPicky = hasLuksrkuFlag || clevis !== undefined;
  const withMandos = has(...MANDOS_FLAGS) || (!isPicky && usesMandos(loaded));
  const luksrku = hasLuksrkuFlag || !(isPicky || has(...MANDOS_FLAGS)) ? loaded.luksrku : undefined;
  const settings = { ...loaded, luksrku, clevis: clevis !== undefined };
  const lifetime = withTimeout(untilSignalled(), settings.timeout);
  const { signal } = lifetime;
  const bound = clevis === undefined ? undefined : await boundOn(clevis, signal);
  const means = await gatherMeans(settings, "one of several", signal, withMandos);
  signal.throwIfAborted();
  if (!means) {
    const remedy = loaded.clevis ? "name the volume with --clevis DEVICE" : "luksrku=off is set";
    throw new Fatal("there is no server to ask", Exit.usage, remedy);
  }
  const uuid = means.luksrku && (await uuidIn(means.luksrku, volume, signal));
  if (means.luksrku && !uuid) {
    const names = means.luksrku.volumes.map(({ name }: ListedVolume): string => name).join(", ");
    const cause = volume === undefined ? "lists several volumes" : `lists no volume ${volume}`;
    if (hasLuksrkuFlag || !means.keys)
      throw new Fatal(
        `${luksrku?.path} ${cause}`,
        Exit.usage,
        `name one of ${names} with --volume`,
      );
    means.luksrku = undefined;
  }

  const narrator = new Narrator();
  let key: Buffer | undefined;
  const deliver = ({ label: server }: Source, secret: Buffer): void => {
    try {
      key ??= keyFor(secret, volume, goesByUuid(secret) ? uuid : undefined);
      lifetime.abort();
    } catch (error) {
      const isNamed = volume !== undefined || uuid !== undefined;
      const what = isNamed ? `has no key for ${volume ?? "the volume"}` : "needs --volume NAME";
      narrator.remark(`${server} bundle`, `the secret from ${server} ${what}: ${explain(error)}`);
    }
  };
  const session = new Session(settings, means, "boot", narrator, deliver);
  if (bound) await session.recover(bound);
  await session.supervisor.run(signal);
  if (!key) throw signal.reason;
  return key;
}
