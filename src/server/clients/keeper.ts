/** What passes between a client and the registry that keeps it. */
import type { ClientConfig } from "../config/clients";
import type { Outcome } from "../program";
import type { ClientRecord } from "../state/record";
import type { CheckQueue } from "./check-queue";

/** All that others can see of a client at one moment. */
export interface View {
  config: ClientConfig;
  record: ClientRecord;
  checkerRunning: boolean;
  approvalPending: boolean;
}

/** The reasons are those of the D-Bus signal `Rejected`. */
export type Refusal = "Disabled" | "Denied" | "Approval timed out";

export type ClientEvent =
  | { type: "added" | "removed" | "gotSecret" }
  | { type: "changed"; before: View }
  | { type: "checkerStarted"; command: string }
  | ({ type: "checkerCompleted"; command: string } & Outcome)
  | { type: "needApproval"; delay: number; byDefault: boolean }
  | { type: "rejected"; reason: Refusal };

export type Edit = (record: ClientRecord, now: number) => ClientRecord;

export interface Keeper<Client> {
  readonly queue: CheckQueue;
  /** How many sections there are. */
  readonly size: number;
  /** Saves an edit and applies it. It is applied also when it cannot be saved. */
  impose(client: Client, edit: Edit): Promise<unknown>;
  /** Applies an edit at once, and saves it some time later. */
  observe(client: Client, edit: Edit): void;
  tell(client: Client, event: ClientEvent): void;
}
