/** `mandos-unlock agent`, which the boot scripts and units start. */

import { type AgentSettings, runAgent } from "../agent/agent";
import { askpass } from "../agent/askpass";
import { shareConsole } from "../agent/console";
import { witnessOfBoot } from "../agent/last-boot";
import { SystemdAsker } from "../agent/systemd";
import { zfsInitramfs } from "../agent/zfs-initramfs";
import { newCommand, parse } from "../base/command";
import { Exit } from "../base/errors";
import { untilSignalled, withTimeout } from "../base/lifetime";
import { inInitramfs } from "../linux/initramfs";
import { gatherMeans } from "../supervisor/means";
import { addClientFlags, loadSettings } from "./flags";

const EPILOGUE = `Outside an initramfs it answers systemd's questions, uses the network as it
stands, and ends when no question is left.

Example:
  systemctl enable --now mandos-unlock-disks.path`;

const SIGTERM_STATUS = 143;

export async function main(args: string[]): Promise<number> {
  const command = newCommand(
    "mandos-unlock agent",
    "Answers the passphrase prompts of encrypted disks with secrets from Mandos, luksrku or Tang servers.",
    EPILOGUE,
  );
  const given = addClientFlags(command);
  command.option("--systemd", "in an initramfs, answer systemd's questions, not askpass's");
  const { systemd } = parse(command, args).opts<{ systemd?: boolean }>();
  let agent: AgentSettings;
  if (!inInitramfs()) agent = { askers: [new SystemdAsker(true)], reach: "none", isEager: false };
  else if (systemd) agent = { askers: [new SystemdAsker(false)], reach: "boot", isEager: false };
  else agent = { askers: [askpass, zfsInitramfs], reach: "boot", isEager: true };
  shareConsole(agent.askers);
  const settings = loadSettings(given);
  if (settings.isOff) return Exit.ok;
  const { signal } = withTimeout(untilSignalled(), settings.timeout);
  const means = await gatherMeans(settings, "only", signal);
  if (means)
    await runAgent({ ...agent, witness: await witnessOfBoot(settings) }, settings, means, signal);
  // SIGTERM is how the boot tells us that it needs us no more.
  if (signal.aborted && signal.reason?.status !== SIGTERM_STATUS) throw signal.reason;
  return Exit.ok;
}
