/** Life as a service: the background, systemd, and giving up root. */
import { writeFileSync } from "node:fs";
import { causeOf, Exit } from "../base/errors";
import { readIfPresent } from "../base/files";
import { print } from "../base/log";
import { NOBODY } from "../linux/ids";
import { clearAmbientCapabilities, forbidDumps } from "../linux/privileges";
import { detachFromTerminal, findUser, type User, unlessPowerless } from "../linux/service";
import { sendToUnixSocket } from "../linux/sockets";
import { log } from "./log";

/** The command that starts this program again. */
export const SELF: string[] = Bun.isStandaloneExecutable
  ? [process.execPath]
  : [process.execPath, Bun.main];
export const DAEMON_FLAG = "--internal-daemon";
const PID_FILE = "/run/mandos.pid";
export const FIRST_PASSED_FD = 3;

/** Takes a variable that systemd meant for us, and not for the checkers. */
function takeVariable(name: string): string | undefined {
  const value = process.env[name];
  delete process.env[name];
  return value;
}

const notifySocket: string | undefined = takeVariable("NOTIFY_SOCKET");

/** Our unit sets this. Its confinement binds the checkers too. */
export const isConfined: boolean = takeVariable("MANDOS_CONFINED") !== undefined;

/** The descriptors of socket activation; see sd_listen_fds(3). */
export function takeActivatedSockets(): number[] {
  const [pid, count] = ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"].map(takeVariable);
  const length = Number(pid) === process.pid ? Number(count) : 0;
  return Array.from({ length }, (_: unknown, index: number): number => FIRST_PASSED_FD + index);
}

/** The runtime cannot fork, so a second process is started. We wait until it serves or fails. */
export async function startInBackground(args: string[], socket: number | null): Promise<number> {
  const passed = socket === null ? [] : [socket];
  const renumbered = socket === null ? [] : ["--socket", String(FIRST_PASSED_FD)];
  const child = Bun.spawn([...SELF, ...args, ...renumbered, DAEMON_FLAG], {
    stdio: ["ignore", "pipe", "inherit", ...passed],
    detached: true,
  });
  const { done } = await child.stdout.getReader().read();
  return done ? (await child.exited) || Exit.failure : Exit.ok;
}

export function writePidFile(): void {
  try {
    writeFileSync(PID_FILE, `${process.pid}\n`, { mode: 0o644 });
  } catch (error) {
    log("WARNING", `cannot write ${PID_FILE}: ${causeOf(error)}`);
  }
}

/** Debian's server picks the same user, so checkers keep their permissions. */
export function serviceAccount(): User {
  const nobody = { uid: NOBODY, gid: NOBODY, home: "/", name: "nobody" };
  return findUser("_mandos") ?? findUser("mandos") ?? nobody;
}

/** Whom we become. */
export function serviceUser(): User | undefined {
  return process.geteuid?.() === 0 ? serviceAccount() : undefined;
}

/** Root in a container may lack the capability, or there may be no other user. */
export function mayBecome(user: User | undefined): boolean {
  const CAP_SETUID = 1 << 7;
  const effective = /^CapEff:\s*\w*(\w\w)$/m.exec(readIfPresent("/proc/self/status") ?? "")?.[1];
  return !!user && !!(Number.parseInt(effective ?? "ff", 16) & CAP_SETUID);
}

/** It sets no no_new_privs, because fping, the default checker, needs its file capability. */
export function giveUpRoot(user: User | undefined): void {
  if (user) {
    unlessPowerless((): void => process.setgroups?.([]));
    unlessPowerless((): void => process.setgid?.(user.gid));
    unlessPowerless((): void => process.setuid?.(user.uid));
    if (process.geteuid?.() === user.uid) process.env.HOME = user.home;
    else log("WARNING", `we may not become ${user.name}, so we and the checkers stay root`);
  }
  clearAmbientCapabilities();
  // Changing the user resets the flag that keeps checkers from reading our memory.
  forbidDumps();
}

export function reportReady(isInBackground: boolean): void {
  if (isInBackground) {
    print("ready\n");
    detachFromTerminal();
  }
  try {
    if (notifySocket) sendToUnixSocket(notifySocket, Buffer.from("READY=1"));
  } catch (error) {
    log("WARNING", `cannot tell systemd that we are ready: ${causeOf(error)}`);
  }
}
