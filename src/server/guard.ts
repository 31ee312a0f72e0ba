/** Keeps libraries from ending the server. A machine's boot matters more than their troubles. */
import { causeOf } from "../base/errors";
import { warnOfStranger } from "./log";

/** The one way out that is left. */
export const exit: (status: number) => never = process.exit.bind(process);

/** `gaveUp` is called when a library tries to exit, as ciao does when it cannot announce again. */
export function guardProcess(gaveUp: () => void): void {
  // Packets from anyone can be the cause.
  const survive = (error: unknown): void => warnOfStranger(`internal error: ${causeOf(error)}`);
  process.on("uncaughtException", survive);
  process.on("unhandledRejection", survive);
  process.exit = (): never => {
    gaveUp();
    throw new Error("a library tried to end the server");
  };
}
