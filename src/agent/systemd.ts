/** A password agent as in systemd's Password Agents specification, for disks and nothing else. */

import { existsSync, statSync } from "node:fs";
import { listIfPresent, readIfPresent } from "../base/files";
import { sleep } from "../base/wait";
import { monotonicMicroseconds } from "../linux/clock";
import { withKeyringShut } from "../linux/keyring";
import { Notice, type Watched } from "../linux/notify";
import { sendToUnixSocket } from "../linux/sockets";
import { parseOptions } from "../volumes/crypttab";
import { encryptionRoots, unlockDataset } from "../volumes/zfs";
import { argumentsOf, findProcesses, runs } from "./processes";
import type { Asker, Prompt } from "./prompt";
import { systemdTerms, zfsTerms } from "./terms";

const DIRECTORY = "/run/systemd/ask-password";
/** The next disk's question often follows at once, and needs no second fetch. */
const LINGER_MS = 5000;
const [WITHDRAWAL_PATIENCE_MS, WITHDRAWAL_POLL_MS] = [5000, 5];

interface Question {
  path: string;
  pid: string;
  id: string;
  message: string;
  socket: string;
  acceptsCached: boolean;
  isOpen(): boolean;
}

function readQuestion(path: string): Question[] {
  const text =
    statSync(path, { throwIfNoEntry: false })?.uid === 0 ? (readIfPresent(path) ?? "") : "";
  const field = (name: string): string => new RegExp(`^${name}=(.*)$`, "m").exec(text)?.[1] ?? "";
  const notAfter = Number(field("NotAfter"));
  const isOpen = (): boolean =>
    existsSync(path) && !(notAfter > 0 && monotonicMicroseconds() > notAfter);
  if (!/^\d+$/.test(field("PID")) || !field("Socket").startsWith("/") || !isOpen()) return [];
  return [
    {
      path,
      pid: field("PID"),
      id: field("Id"),
      message: field("Message"),
      socket: field("Socket"),
      acceptsCached: field("AcceptCached") !== "0",
      isOpen,
    },
  ];
}

const answered = new Set<string>();

function reply(question: Question, key: Buffer): void {
  answered.add(question.path);
  sendToUnixSocket(question.socket, Buffer.concat([Buffer.from("+"), key]));
}

/**
 * systemd caches an answer in the kernel's keyring before it withdraws the question. Every other
 * volume then spends tries on it, unasked and untested.
 */
function replyUncached(question: Question, key: Buffer, signal: AbortSignal): Promise<void> {
  return withKeyringShut(async (): Promise<void> => {
    reply(question, key);
    const limit = AbortSignal.any([signal, AbortSignal.timeout(WITHDRAWAL_PATIENCE_MS)]);
    while (question.isOpen() && !limit.aborted) await sleep(WITHDRAWAL_POLL_MS, limit);
  });
}

const standingQuestions = (): string[] =>
  listIfPresent(DIRECTORY).filter((name: string): boolean => name.startsWith("ask."));

function cancel(question: Question): void {
  answered.add(question.path);
  try {
    sendToUnixSocket(question.socket, Buffer.from("-"));
  } catch {
    // It has been answered or withdrawn.
  }
}

export class SystemdAsker implements Asker {
  readonly #endsWhenIdle: boolean;
  /** By question, since working one out may take a run of zfs(8). */
  #known = new Map<string, Prompt[]>();
  /** How many tries each systemd-cryptsetup will have used at its next question. */
  readonly #tried = new Map<string, number>();
  #busyAt = performance.now();

  constructor(endsWhenIdle: boolean) {
    this.#endsWhenIdle = endsWhenIdle;
  }

  async prompts(signal: AbortSignal): Promise<Prompt[]> {
    const names = standingQuestions();
    // While any question stands, the path unit would only start us again.
    if (names.length > 0) this.#busyAt = performance.now();
    const known = new Map<string, Prompt[]>();
    for (const question of names.flatMap((name: string): Question[] =>
      readQuestion(`${DIRECTORY}/${name}`),
    )) {
      const prompts = this.#known.get(question.path) ?? [
        ...this.#luks(question),
        ...(await zfs(question, signal)),
      ];
      known.set(question.path, prompts);
    }
    this.#known = known;
    return [...known.values()].flat();
  }

  /** systemd's agent for the console shows one question at a time. */
  shown(): string | undefined {
    const isAtConsole = (pid: string): boolean =>
      argumentsOf(pid).some((word: string): boolean => word.startsWith("--console"));
    if (!findProcesses("systemd-tty-ask-password-agent").some(isAtConsole)) return undefined;
    const open = standingQuestions()
      .flatMap((name: string): Question[] => readQuestion(`${DIRECTORY}/${name}`))
      .find(({ path }: Question): boolean => !answered.has(path));
    return open ? `${open.message} ` : answered.size > 0 ? "" : undefined;
  }

  watched(): Watched[] {
    return [{ directory: DIRECTORY, notices: Notice.written | Notice.movedIn }];
  }

  isDone(): boolean {
    return this.#endsWhenIdle && performance.now() - this.#busyAt > LINGER_MS;
  }

  #luks(question: Question): Prompt[] {
    const { path, pid, id, message, isOpen } = question;
    // The same program also asks for the PINs of tokens.
    if (
      !id.startsWith("cryptsetup:") ||
      /\bPIN\b/.test(message) ||
      !runs(pid, "systemd-cryptsetup")
    )
      return [];
    const [verb, name, source, key = "", optionText = ""] = argumentsOf(pid);
    if (verb !== "attach" || !name || !source) return [];
    const options = parseOptions(optionText);
    // It stops accepting cached passphrases after its first try, which we may not have seen.
    const hasTried = !question.acceptsCached && options.get("password-cache") !== "no";
    const tried = this.#tried.get(pid) ?? (hasTried ? 1 : 0);
    this.#tried.set(pid, tried + 1);
    return [
      {
        ...systemdTerms({ name, source, key, options }, tried),
        id: path,
        series: `systemd-cryptsetup ${pid}`,
        isOpen,
        answer: async (
          answer: Buffer,
          signal: AbortSignal,
          isFromBundle: boolean,
        ): Promise<void> =>
          isFromBundle || standingQuestions().length > 1
            ? replyUncached(question, answer, signal)
            : reply(question, answer),
      },
    ];
  }
}

/** zfs-dracut's question has no Id, only its wording. */
async function zfs(question: Question, signal: AbortSignal): Promise<Prompt[]> {
  const dataset = /^(?:Encrypted ZFS password|Enter passphrase) for (.+?):?$/.exec(
    question.message,
  )?.[1];
  if (!dataset || !runs(question.pid, "systemd-ask-password")) return [];
  const [root] = await encryptionRoots(signal, dataset);
  // It asks three times, even when the key has been loaded in another way.
  if (root?.isLoaded) cancel(question);
  if (!root || root.isLoaded) return [];
  const answer = async (key: Buffer, stop: AbortSignal): Promise<void> => {
    await unlockDataset(root.name, key, stop);
    cancel(question);
  };
  return [
    {
      id: question.path,
      ...zfsTerms(root.name),
      series: question.path,
      isOpen: question.isOpen,
      answer,
    },
  ];
}
