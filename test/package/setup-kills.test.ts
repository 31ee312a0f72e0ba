/** `setup`, a rotation and `unenroll` are killed before and after each change that they make. */
import { expect, labTest, SECRET } from "../rig";
import { keyServer } from "../rig/key-server";
import {
  A,
  B,
  killedAtEveryStep,
  layout,
  newMachine,
  opens,
  secretAt,
  UNATTENDED,
} from "./enrolling";

const both = (...steps: string[]) => steps.flatMap((step) => [`before ${step}`, `after ${step}`]);
const ENROLLING = both("luksAddKey", "config", "token-import", `ssh-@${A}`, `ssh-@${B}`);
const REMOVING = both("luksKillSlot", "token-remove");

for (const loss of ["", "/run/mandos-unlock-setup/section.conf"]) {
  labTest(
    `long: killed at every step${loss && ", with /run lost as in a power cut"}, each command resumes`,
    async (lab) => {
      await Promise.all([keyServer(lab, A), keyServer(lab, B)]);
      const { host } = await newMachine(lab);
      const canType = async () => {
        await host.sh(`rm -f ${loss}`);
        expect(await opens(host, SECRET)).toBe(true);
      };
      const canBoot = async () => {
        await canType();
        for (const server of [A, B])
          expect(await opens(host, await secretAt(host, server))).toBe(true);
      };
      const hasOneSlot = async () => {
        const { slots, tokens } = await layout(host);
        expect([slots, tokens.length]).toEqual([[0, ...tokens], 1]);
        await canBoot();
      };

      const to = [`--to=root@${A}`, `--to=root@${B}`];
      const first = await killedAtEveryStep(host, ["setup", ...to, ...UNATTENDED], canType);
      expect(first).toMatchObject({
        status: 0,
        kills: expect.arrayContaining([
          ...ENROLLING,
          "before update-initramfs",
          "during update-initramfs",
        ]),
      });
      await hasOneSlot();

      const old = await secretAt(host, A);
      const rotation = await killedAtEveryStep(host, ["setup", "--rotate", ...UNATTENDED], canBoot);
      expect(rotation).toMatchObject({
        status: 0,
        kills: expect.arrayContaining([...ENROLLING, ...REMOVING]),
      });
      await hasOneSlot();
      expect(await opens(host, old)).toBe(false);

      const leaving = await killedAtEveryStep(
        host,
        ["unenroll", "-F", "/root/passphrase"],
        canType,
      );
      expect(leaving).toMatchObject({ status: 0, kills: REMOVING });
      expect(await layout(host)).toEqual({ slots: [0], tokens: [] });
    },
    12,
  );
}
