/** The volumes of this machine, together with those that --device has named. */
import { statSync } from "node:fs";
import { resolve } from "node:path";
import { explain, Fatal } from "../../base/errors";
import { say } from "../../base/log";
import { findDevice } from "../../volumes/devices";
import { NotLuks } from "../../volumes/header";
import { type Encrypted, findVolumes, namedVolume, withoutTwins } from "../enroll/volumes";
import type { SetupRecord } from "./record";

/** The name of a block device can change at the next boot. */
export function lastingName({ name, header }: Encrypted): string {
  if (!header) return name;
  return statSync(header.device).isBlockDevice() ? `UUID=${header.uuid}` : resolve(header.device);
}

/** Every volume that may take part, with those that --device names now or has named before. */
export async function gatherVolumes(
  devices: string[],
  record: SetupRecord,
  signal: AbortSignal,
): Promise<Encrypted[]> {
  const inventory = await findVolumes(signal);
  const volumes = [...inventory.volumes];
  for (const { name, fault, isNeeded } of inventory.passed) {
    if (isNeeded) throw new Fatal(`${name}: ${fault.message}`, fault.status, fault.remedy);
    say(`leaving out ${name}: ${explain(fault)}`);
  }
  for (const device of record.devices) {
    try {
      volumes.push(await namedVolume(device, inventory, signal));
    } catch (error) {
      if (!(error instanceof NotLuks)) throw error;
      say(`leaving out ${device}, which is not there`);
    }
  }
  // One that has left crypttab may still have a slot of ours.
  for (const { uuid } of [...record.made, ...record.retiring]) {
    if (volumes.some(({ header }: Encrypted): boolean => header?.uuid === uuid)) continue;
    const device = await findDevice(`UUID=${uuid}`, signal);
    if (device) volumes.push(await namedVolume(device, inventory, signal));
  }
  for (const device of devices) {
    const volume = await namedVolume(device, inventory, signal);
    volumes.push(volume);
    const lasting = lastingName(volume);
    if (!record.devices.includes(lasting)) record.devices.push(lasting);
  }
  return withoutTwins(volumes, signal);
}
