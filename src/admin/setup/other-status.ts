/** The parts of `status` that are about luksrku and Clevis. */
import { existsSync } from "node:fs";
import { explain } from "../../base/errors";
import { type ListedVolume, readDatabase, USUAL_DATABASE } from "../../keys/luksrku";
import { formatServerName } from "../../linux/address";
import type { Settings } from "../../settings/table";
import { type Binding, readBindings, requestsFor } from "../../volumes/clevis/bindings";
import type { TangRequest } from "../../volumes/clevis/pin";
import type { Header, Token } from "../../volumes/header";
import { luksVolume } from "../../volumes/luks";
import {
  faultOfUnlisted,
  luksrkuWarnings,
  type Unlisted,
  unlistedVolumes,
} from "../image/other-protocols";

export interface LuksrkuStatus {
  path: string;
  /** False for a database that lies in its usual place, and that no setting names. */
  isUsed: boolean;
  host: string | null;
  volumes: string[];
  /** For the volumes that /etc/crypttab lacks. */
  crypttabLines: string[];
  warnings?: string[];
  problem?: string;
}

export interface ClevisStatus {
  slots: number[];
  servers: string[];
  problems: string[];
}

export async function luksrkuStatus(
  settings: Settings | undefined,
  signal: AbortSignal,
): Promise<LuksrkuStatus | null> {
  const isUsed = !!settings?.luksrku;
  const path = settings?.luksrku?.path ?? USUAL_DATABASE;
  if (!isUsed && !existsSync(path)) return null;
  try {
    const database = readDatabase(path);
    const unlisted = await unlistedVolumes(database, signal);
    return {
      path,
      isUsed,
      host: database.hostName,
      volumes: database.volumes.map(({ name }: ListedVolume): string => name),
      crypttabLines: unlisted.flatMap(({ line, taken }: Unlisted): string | [] =>
        taken ? [] : line,
      ),
      warnings: [
        ...unlisted.filter(({ taken }: Unlisted): boolean => !!taken).map(faultOfUnlisted),
        ...luksrkuWarnings(path),
      ].map(explain),
    };
  } catch (error) {
    return { path, isUsed, host: null, volumes: [], crypttabLines: [], problem: explain(error) };
  }
}

/** Undefined for a volume that Clevis has not bound. In LUKS1, its bindings cannot be seen. */
export async function clevisStatus(
  { device, tokens, version }: Header,
  isUsed: boolean,
  signal: AbortSignal,
): Promise<ClevisStatus | undefined> {
  const isBound = ({ type, slots }: Token): boolean => type === "clevis" && slots.length > 0;
  if (version === 1 ? !isUsed : !tokens.some(isBound)) return undefined;
  const bound = await readBindings(luksVolume(device, device, new Map()), signal);
  const servers = requestsFor([bound]).map(({ server }: TangRequest): string =>
    formatServerName(server),
  );
  return {
    slots: bound.bindings.map(({ slot }: Binding): number => slot),
    servers: [...new Set(servers)],
    problems: bound.flaws.map(({ cause }: { cause: string }): string => cause),
  };
}
