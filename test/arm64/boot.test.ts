/** The arm64 package on a real arm64 kernel. */
import { expect, labTest, SECRET } from "../rig";
import { luks } from "../rig/disks";
import { DEB } from "../rig/guest";
import { Machine } from "../rig/machine";
import { PROJECT, SHARED } from "../rig/paths";
import { emulated } from "./emulation";

const build = await emulated([`${PROJECT}/scripts/debian-root.sh`, "arm64", "bookworm"]);
const startedAt = performance.now();
const progress = setInterval(() => {
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  console.error(`Building the arm64 root, which takes some minutes: ${seconds} s`);
}, 30_000);
const layers = (await build.text().finally(() => clearInterval(progress))).trim();

labTest(
  "arm64: a machine with 512 MB boots from a LUKS root, with a confined worker",
  async (lab) => {
    const out = lab.directory;
    const deb = DEB.replace("/project", PROJECT).replace("amd64", "arm64");
    const keys = (await lab.keys()).directory.replace("/shared", SHARED);
    const isolated = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"];
    const script = `${import.meta.dir}/make-image.sh`;
    await (await emulated([...isolated, script, layers, out, deb, keys])).bytes();

    const server = await lab.serverHost();
    const machine = await Machine.start(lab, `${out}/kernel`, `${out}/image`, {
      arch: "arm64",
      memory: 512,
      disks: [luks("vault", SECRET, `${out}/root`)],
      append: "root=/dev/mapper/root",
    });
    await machine.sees(/WORKER on aarch64: Uid: (65534 ){4}CapEff: 0+ NoNewPrivs: 1 Seccomp: 2/);
    await server.start({ clients: [lab.section(SECRET)] });
    await machine.reachesRoot();
    expect(machine.unlocked).toEqual(["root"]);
    expect(machine.log).not.toMatch(/not confined|worker ended/);
    expect(await machine.leftovers()).toBe("");
  },
  20,
);
