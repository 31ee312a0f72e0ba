/** The processor time of an agent that has nothing to do. */
import { readdirSync, readFileSync } from "node:fs";
import { type Lab, withLab } from "../test/rig/lab";
import { SECRET } from "../test/rig/paths";
import { childrenOf } from "../test/rig/process";
import { against, table } from "./table";

const SECONDS = 30;
/** About as many as an initramfs has while udev's workers are still there. */
const BYSTANDERS = 20;

function nanoseconds(pid: number): number {
  const own = readdirSync(`/proc/${pid}/task`).map((thread) =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, "utf8"), 10),
  );
  return [...own, ...childrenOf(pid).map(nanoseconds)].reduce((sum, one) => sum + one);
}

async function percent(lab: Lab, hasServer: boolean) {
  if (hasServer) await lab.server({ secret: SECRET });
  const host = await lab.client({ kind: "guest" });
  await host.write("/conf/initramfs.conf", "");
  await host.write("/cryptroot/crypttab", "root /dev/late none luks\n");
  for (let count = 0; count < BYSTANDERS; count++) host.start(["sleep", "1000"]);
  const env = { CRYPTTAB_NAME: "root", CRYPTTAB_SOURCE: "/dev/late" };
  if (!hasServer) host.start(["/lib/cryptsetup/askpass", "Key: "], { env });
  const run = host.unlock(["agent", ...(hasServer ? ["--debug"] : [])]);
  await run.sees(hasServer ? "sent a secret" : "no server seen");
  const before = nanoseconds(run.pid);
  await Bun.sleep(SECONDS * 1000);
  return (nanoseconds(run.pid) - before) / SECONDS / 1e7;
}

export async function benchWaiting() {
  const rows: string[][] = [];
  for (const hasServer of [false, true]) {
    const share = await withLab((lab) => percent(lab, hasServer));
    const name = hasServer ? "a disk, with the secret" : "a server, beside a prompt";
    rows.push([name, `${share.toFixed(2)}%`, `${against(share, 1)}%`]);
  }
  table(["The agent waits for", "Of one core", "Target"], rows);
}
