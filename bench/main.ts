/** `make bench`. An argument picks one part. */
import { benchBoot } from "./boot";
import { benchClient } from "./client";
import { benchNetwork } from "./network";
import { benchServer } from "./server";
import { benchTang } from "./tang";
import { benchWaiting } from "./waiting";

const PARTS = {
  client: benchClient,
  waiting: benchWaiting,
  tang: benchTang,
  network: benchNetwork,
  boot: benchBoot,
  server: benchServer,
};
const picked = Object.entries(PARTS).filter(([name]) => name.includes(process.argv[2] ?? ""));
if (picked.length === 0) throw new Error(`the parts are ${Object.keys(PARTS).join(", ")}`);

for (const [name, run] of picked) {
  console.log(`## ${name}\n`);
  await run();
}
