/**
 * The first COUNT clients of the fleet ask a server on loopback, AT-ONCE of them at a time and each
 * from its own address, once stdin has a line. IDLE silent connections are opened before that.
 * Usage, inside a host: crowd.ts PORT COUNT AT-ONCE [IDLE]
 */
import { once } from "node:events";
import { connect } from "node:net";
import { exchange, Peer } from "./exchange";
import { fleetIdentity, fleetSecret } from "./fleet";

const [port, count, atOnce, idle = 0] = process.argv.slice(2).map(Number);
/** A client that is stuck in a full queue does better to start again. */
const ATTEMPT_MS = 20_000;
/** Debian's server would need a quarter of an hour for 1,000. */
const LIMIT_MS = 60_000;
const RETRY_MS = atOnce === 1 ? 5 : 1000;

const identities = Array.from({ length: count }, (_, index) => fleetIdentity(index));
for (let index = 0; index < idle; index++) {
  const socket = connect({ host: "127.0.0.1", port });
  await once(socket, "connect");
  socket.on("error", () => {});
}
console.error("ready");
await once(process.stdin, "data");

const start = performance.now();
const tally = { served: 0, retries: 0 };

async function ask(index: number) {
  const source = `127.1.${index >> 7}.${1 + (index & 127)}`;
  const { socket, result } = exchange(new Peer(identities[index]), port, source);
  const patience = setTimeout(() => socket.destroy(), ATTEMPT_MS);
  const { secret } = await result;
  clearTimeout(patience);
  return secret.equals(fleetSecret(index));
}

let next = 0;
async function work() {
  while (next < count) {
    for (const index = next++; !(await ask(index)); tally.retries++) await Bun.sleep(RETRY_MS);
    tally.served++;
  }
}

await Promise.race([Promise.all(Array.from({ length: atOnce }, work)), Bun.sleep(LIMIT_MS)]);
console.log(JSON.stringify({ ...tally, seconds: (performance.now() - start) / 1000 }));
process.exit(0);
