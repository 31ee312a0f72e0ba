/** Time from the kernel's start to the real root, on an emulated CPU. */
import { statSync } from "node:fs";
import { Guest } from "../test/rig/guest";
import { withLab } from "../test/rig/lab";
import type { Machine } from "../test/rig/machine";
import { SECRET } from "../test/rig/paths";
import { against, median, megabytes, table } from "./table";

const ROUNDS = 9;
/** The stock compression, and the time on the console at each of init's break points. */
const MEASURED = String.raw`sed -i /COMPRESS/d /etc/initramfs-tools/conf.d/test
  sed -i 's|^maybe_break \(.*\)|read -r up _ </proc/uptime; echo "AT \1 $up"; &|' /usr/share/initramfs-tools/init`;
/** Each ends at a break point, and the last one in the real root. */
const STAGES = {
  top: "Starting the kernel, unpacking",
  premount: "udev and drivers",
  mount: "Starting the client",
  bottom: "Unlocking and mounting",
  root: "Stopping, switching root",
};

async function stagesOf(machine: Machine) {
  const root = await machine.reachesRoot();
  const ends = Object.keys(STAGES).map((name) =>
    Number(new RegExp(`AT ${name} ([\\d.]+)`).exec(machine.log)?.[1] ?? root),
  );
  return [...ends.map((end, index) => end - (ends[index - 1] ?? 0)), root];
}

export function benchBoot() {
  return withLab(async (lab) => {
    await lab.server({ secret: SECRET });
    const floor = await Guest.create(lab, {
      install: false,
      allModules: true,
      crypttab: "root LABEL=vault /etc/root.key luks,initramfs",
      setup: `${MEASURED}; umask 77; printf %s '${SECRET}' >/etc/root.key
        echo 'KEYFILE_PATTERN=/etc/*.key' >>/etc/cryptsetup-initramfs/conf-hook`,
    });
    const theirs = await Guest.create(lab, {
      install: false,
      layers: ["mandos-client"],
      allModules: true,
      setup: MEASURED,
    });
    await theirs.host.install(await lab.keys(), "/etc/keys/mandos");
    const guests = [floor, theirs, await Guest.create(lab, { allModules: true, setup: MEASURED })];
    const sizes: number[] = [];
    for (const guest of guests) sizes.push(statSync(`${await guest.export()}.image`).size);
    const times: number[][][] = [[], [], []];
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, guest] of guests.entries()) {
        const machine = await guest.boot();
        times[index].push(await stagesOf(machine));
        await machine.stop();
      }
    }
    const column = (stage: number) =>
      times.map((boots) => median(boots.map((stages) => stages[stage])));
    table(
      ["Stage", "The floor", "Debian's", "Ours"],
      Object.values(STAGES).map((name, stage) => [
        name,
        ...column(stage).map((time) => `${time.toFixed(2)} s`),
      ]),
    );
    const seconds = column(Object.keys(STAGES).length);
    const above = seconds.map((time) => time - seconds[0]);
    table(
      ["Unlocked by", "To the real root", "Above the floor", "Image"],
      ["a key file (the floor)", "Debian's client", "ours"].map((name, index) => [
        name,
        `${seconds[index].toFixed(1)} s`,
        `${above[index].toFixed(1)} s`,
        megabytes(sizes[index]),
      ]),
    );
    console.log(
      `Ours above the floor, as a ratio to Debian's: ${(above[2] / above[1]).toFixed(2)} (${against(above[2] / above[1], 0.25)})\n`,
    );
  });
}
