/**
 * Runs the property tests again and again with fresh seeds.
 * Usage: bun scripts/fuzz.ts MINUTES
 */
const RUNS = 3000;
const minutes = Number(process.argv[2]);
if (!(minutes > 0)) throw new Error("usage: fuzz.ts MINUTES");

const deadline = performance.now() + minutes * 60_000;
let rounds = 0;
while (performance.now() < deadline) {
  const seed = Math.floor(Math.random() * 2 ** 31);
  const { exitCode, stderr } = Bun.spawnSync([process.execPath, "test", ".property.test.ts"], {
    env: { ...process.env, FUZZ_SEED: String(seed), FUZZ_RUNS: String(RUNS) },
  });
  if (exitCode !== 0) {
    console.error(`${stderr}\nTo repeat this: FUZZ_SEED=${seed} FUZZ_RUNS=${RUNS} make test-unit`);
    process.exit(1);
  }
  console.log(`round ${++rounds} passed, with seed ${seed}`);
}
console.log(`No failure in ${rounds * RUNS} cases of each property.`);
