/** One question to one Tang server. */
import { causeOf } from "../../base/errors";
import type { TangRequest } from "../../volumes/clevis/pin";
import { Stage } from "../candidate";
import { Exchange } from "../exchange";
import { Blinding } from "./blinding";
import { encodePost, parseReply } from "./http";

export interface Answer {
  blinding: Blinding;
  body: string;
}

export class TangExchange extends Exchange<Answer> {
  readonly #request: TangRequest;
  #blinding: Blinding | undefined;
  #text = "";

  constructor(request: TangRequest) {
    super();
    this.#request = request;
  }

  protected takeOutput(): Buffer {
    try {
      if (!this.#blinding) {
        this.#blinding = new Blinding(this.#request);
        return encodePost(this.#request, this.#blinding.question);
      }
    } catch {
      this.#refused("the binding is damaged, as a point in it is not valid");
    }
    return Buffer.alloc(0);
  }

  protected receive(bytes: Buffer): void {
    this.#text += bytes.toString("latin1");
    this.#read(false);
  }

  protected hungUp(): void {
    this.#read(true);
    this.fail(this.#text ? "it hung up within its reply" : "it hung up");
  }

  /** There is no handshake, and one deadline for all that follows the connection. */
  protected override enter(stage: number): void {
    super.enter(stage === Stage.handshake ? Stage.receiving : stage);
  }

  #refused(detail: string): void {
    this.finish({ state: "refused", detail, isSilence: false });
  }

  #read(isClosed: boolean): void {
    try {
      const { status, body = "" } = parseReply(this.#text, isClosed) ?? {};
      if (!status || !this.#blinding) return;
      if (status === 200)
        this.finish({ state: "received", reply: { blinding: this.#blinding, body } });
      else if (status === 404)
        this.#refused("it does not have the binding's key (HTTP status 404)");
      else this.fail(`it answered with HTTP status ${status}`);
    } catch (error) {
      this.fail(causeOf(error));
    }
  }
}
