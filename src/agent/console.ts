/** Shares the console with a passphrase prompt, and reaches the journal from an initramfs. */
import { closeSync, constants, fstatSync, openSync } from "node:fs";
import { readIfPresent, writeAll } from "../base/files";
import { say, setOutlet } from "../base/log";
import { printable } from "../base/text";
import { inInitramfs } from "../linux/initramfs";
import { sendToUnixSocket } from "../linux/sockets";
import type { Asker } from "./prompt";

const JOURNAL = "/run/systemd/journal/socket";
const CONSOLE_PATIENCE_MS = 1000;
const [DAEMON, INFO, DEBUG] = [3, 6, 7];

/** As systemd.exec(5) says: the variable alone may have been inherited. */
function isStderrTheJournal(): boolean {
  const { dev, ino } = fstatSync(2);
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}

/** A console that is stopped must not stop the unlock, so we wait for it only so long. */
function writeOnce(path: string, text: string): void {
  const fd = openSync(path, constants.O_WRONLY | constants.O_NOCTTY | constants.O_NONBLOCK);
  try {
    writeAll(fd, Buffer.from(text), CONSOLE_PATIENCE_MS);
  } finally {
    closeSync(fd);
  }
}

/** From now on, a line of ours starts below any prompt of these askers, and repeats it. */
export function shareConsole(askers: Asker[]): void {
  const framed = (line: string): string => {
    const prompt = askers
      .map((asker: Asker): string | undefined => asker.shown?.())
      .find((text: string | undefined): boolean => text !== undefined);
    return prompt === undefined ? `${line}\n` : `\n${line}\n${printable(prompt)}`;
  };
  if (!isStderrTheJournal()) {
    setOutlet((line: string): void => writeAll(2, Buffer.from(framed(line))));
    return;
  }
  // journald writes only whole lines to the console, each with a prefix.
  setOutlet((line: string): void => {
    try {
      const message = line.replace(/^mandos-unlock: /, "");
      const fields = `SYSLOG_IDENTIFIER=mandos-unlock\nPRIORITY=${INFO}\nMESSAGE=${message}\n`;
      sendToUnixSocket(JOURNAL, Buffer.from(fields));
    } catch {
      writeAll(2, Buffer.from(`${line}\n`));
      return;
    }
    writeOnce("/dev/console", framed(line));
  });
}

/** For the console and the journal. Without systemd in the image, the kernel's log leads there. */
export function announce(message: string): void {
  say(message);
  if (!inInitramfs() || isStderrTheJournal()) return;
  // At a level that the kernel does not show on the console a second time.
  const level =
    Number.parseInt(readIfPresent("/proc/sys/kernel/printk") ?? "", 10) > INFO ? DEBUG : INFO;
  try {
    writeOnce("/dev/kmsg", `<${DAEMON * 8 + level}>mandos-unlock: ${printable(message)}\n`);
  } catch {
    // The kernel option printk.devkmsg=off forbids it.
  }
}
