/** Tang: named by a Clevis binding, and asked over plain HTTP. Each request has a race of its own. */
import { causeOf } from "../../base/errors";
import type { TangRequest } from "../../volumes/clevis/pin";
import type { Candidate } from "../candidate";
import type { Protocol, Tell } from "../protocol";
import { type Answer, TangExchange } from "./exchange";

export function tang(request: TangRequest): Protocol<Answer> {
  return {
    errand: { protocol: "tang", request: request.id },
    servers: [request.server],
    asking: {
      exchange: (): TangExchange => new TangExchange(request),
      async open({ blinding, body }: Answer, _: Candidate, tell: Tell): Promise<boolean> {
        try {
          tell("served", "", blinding.open(body));
          return true;
        } catch (error) {
          tell("undecryptable", causeOf(error));
          return false;
        }
      },
    },
  };
}
