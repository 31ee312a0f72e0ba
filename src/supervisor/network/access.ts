/** What a supervisor needs of the network: the real one at boot, or a stand-in for a rehearsal. */
import type { Path, UsableLink } from "../../channel/orders";
import type { Place } from "../../channel/status";
import type { Routes } from "./routes";

export interface NetworkState {
  usable: UsableLink[];
  /** Set when no link is usable and --delay has passed. */
  problem: string | undefined;
  /** No link is usable, and --delay has not passed. */
  isComingUp: boolean;
}

export interface Access {
  /** Undefined where the network must stay as it is. */
  routes: Routes | undefined;
  /** If present, the worker connects only as this says. */
  pathTo?(place: Place): Path;
  start(report: (state: NetworkState) => void): void;
  restore(): Promise<void>;
}
