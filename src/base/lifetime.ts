/** Signals and --timeout, as one AbortSignal whose reason is the error to exit with. */
import { Exit, Fatal } from "./errors";
import { onAbort } from "./wait";

export function untilSignalled(): AbortSignal {
  const controller = new AbortController();
  const stop = (name: string, number: number): void =>
    controller.abort(new Fatal(`stopped by ${name}`, 128 + number));
  // Unless each listener is written out, the compiler keeps all that `process` leads to: 0.9 MB.
  process.on("SIGHUP", (): void => stop("SIGHUP", 1));
  process.on("SIGINT", (): void => stop("SIGINT", 2));
  process.on("SIGQUIT", (): void => stop("SIGQUIT", 3));
  process.on("SIGTERM", (): void => stop("SIGTERM", 15));
  // Even a bug of ours must end by the path that restores the network.
  process.on("uncaughtException", (error: unknown): void => controller.abort(error));
  process.on("unhandledRejection", (error: unknown): void => controller.abort(error));
  return controller.signal;
}

/** A controller that also aborts with `parent`, or after `seconds`. */
export function withTimeout(parent: AbortSignal, seconds: number | undefined): AbortController {
  const controller = new AbortController();
  onAbort(parent, (): void => controller.abort(parent.reason));
  if (seconds !== undefined) {
    const giveUp = (): void =>
      controller.abort(new Fatal(`no secret after ${seconds} s; giving up`, Exit.timeout));
    setTimeout(giveUp, seconds * 1000);
  }
  return controller;
}
