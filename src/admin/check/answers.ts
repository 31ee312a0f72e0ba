/** From one look at the servers to whole secrets, by every protocol. */
import type { Survey, Surveyed } from "../../supervisor/survey";
import type { Bound } from "../../volumes/clevis/bindings";
import { withPinsCombined } from "./clevis";
import { about, type Doubt, type Finding } from "./finding";
import { type Answers, answersOf } from "./servers";
import { withSharesCombined } from "./shares";

export interface Sought {
  mandos: boolean;
  luksrku: boolean;
  bound: Bound[];
}

/** Without any supply, some finding has failed. */
export async function wholeAnswers(
  seen: Survey,
  sought: Sought,
  doubtsOf?: (server: Surveyed) => Doubt[],
): Promise<Answers> {
  const protocols = (["mandos", "luksrku"] as const).filter(
    (name: "mandos" | "luksrku"): boolean => sought[name],
  );
  const answers = await withSharesCombined(
    withPinsCombined(answersOf(seen, protocols, doubtsOf), sought.bound),
  );
  const hasFailed = answers.findings.some(({ status }: Finding): boolean => status === "failed");
  if (answers.supplies.length === 0 && !hasFailed)
    answers.findings.push(about("server")("failed", "none is left to ask"));
  return answers;
}
