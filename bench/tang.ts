/** Our `--clevis` and `clevis decrypt`, in turn against the same Tang servers. */
import { FAST_KDF } from "../test/rig/disks";
import type { Suite } from "../test/rig/host";
import { type Lab, withLab } from "../test/rig/lab";
import { BINARY, SECRET } from "../test/rig/paths";
import { bind, Tang, tangHost } from "../test/rig/tang";
import { milliseconds, ROUNDS } from "./client";
import { against, median, table } from "./table";

const DISK = "/lab/disk";

async function compare(lab: Lab, suite: Suite) {
  const server = await tangHost(lab, "192.0.2.7", { suite });
  const host = await tangHost(lab, "192.0.2.2", { suite });
  const pins = [];
  for (const port of [80, 81, 82]) {
    const tang = await Tang.create(server);
    await tang.serve(server, port);
    pins.push(tang.at(`http://192.0.2.7:${port}`));
  }
  const rows: string[][] = [];
  for (const [name, pin, settings] of [
    ["tang", "tang", pins[0]],
    ["2 of 3", "sss", { t: 2, pins: { tang: pins } }],
  ] as const) {
    await host.sh(
      `truncate -s 20M ${DISK}; cryptsetup luksFormat -q ${FAST_KDF} ${DISK} -`,
      SECRET,
    );
    await bind(host, DISK, pin, settings);
    // Clevis is spared the reading of the header, which our time includes.
    const passphrase = await host.sh(`cryptsetup token export --token-id 0 ${DISK} |
      jose fmt -j- -Og jwe -o- | jose jwe fmt -i- -c | tr -d '\\n' >/tmp/jwe; clevis decrypt </tmp/jwe`);
    const commands = [
      [BINARY, "--clevis", DISK],
      ["clevis", "decrypt"],
    ];
    const times: [number[], number[]] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, command] of commands.entries())
        times[index].push(await milliseconds(host, command, passphrase, "/tmp/jwe"));
    }
    const [ours, theirs] = times.map(median);
    const both = [ours, theirs].map((ms) => `${ms.toFixed(0)} ms`);
    rows.push([
      `${name}, ${suite}`,
      ...both,
      (ours / theirs).toFixed(2),
      against(ours / theirs, 0.5),
    ]);
  }
  return rows;
}

export async function benchTang() {
  const rows: string[][] = [];
  for (const suite of ["bookworm", "trixie"] as const)
    rows.push(...(await withLab((lab) => compare(lab, suite))));
  table(["Case", "Ours", "Clevis", "Ratio", "Target"], rows);
}
