/** What both TLS clients share, whether they trust a raw public key or a pre-shared one. */
import { Connection } from "./connection";
import { Kind, type Message } from "./messages";
import { checkTicket } from "./replies";

export abstract class ClientRole extends Connection {
  protected get greeted(): boolean {
    return true;
  }

  protected get peerMayLackKeys(): boolean {
    return false;
  }

  /** §4.6.1: we never resume, so a ticket is checked and dropped. */
  protected override afterHandshake(message: Message): void {
    if (message.kind === Kind.newSessionTicket) checkTicket(message.body);
    else super.afterHandshake(message);
  }
}
