/** luksrku: found by an IPv4 broadcast, with TLS under a pre-shared key. */
import type { Job, LuksrkuJob } from "../../channel/orders";
import type { ListedVolume } from "../../keys/luksrku";
import { encodeBundle, nameForUuid } from "../../volumes/bundle";
import type { Candidate } from "../candidate";
import type { Protocol, Search, Tell } from "../protocol";
import type { Race } from "../race";
import { Broadcast } from "./broadcast";
import { LuksrkuExchange, type Passphrases } from "./exchange";

export function luksrku(
  { database, servers, port }: LuksrkuJob,
  { retryMs, once }: Job,
  debug: (message: string) => void,
): Protocol<Passphrases> {
  // One look must outlast a server that still ignores us after an earlier question.
  const call = { hostUuid: database.hostUuid, port, longestPauseMs: once ? 0 : retryMs, debug };
  const search = (race: Race, wanted: boolean): Search => new Broadcast(race, { ...call, wanted });
  return {
    errand: { protocol: "luksrku", request: "" },
    servers,
    search: servers.length === 0 ? search : undefined,
    asking: {
      exchange: (): LuksrkuExchange => new LuksrkuExchange(database),
      async open(passphrases: Passphrases, _: Candidate, tell: Tell): Promise<boolean> {
        const keys = new Map<string, Buffer>();
        for (const [uuid, passphrase] of passphrases) keys.set(nameForUuid(uuid), passphrase);
        const lacking = database.volumes.flatMap(({ uuid, name }: ListedVolume): string[] =>
          passphrases.has(uuid) ? [] : [name],
        );
        tell(
          "served",
          lacking.length > 0 ? `no key for ${lacking.join(", ")}` : "",
          encodeBundle(keys),
        );
        return true;
      },
    },
  };
}
