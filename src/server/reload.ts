/** Reading the configuration again, for SIGHUP and for the commands. */
import { Exit, explain, Fatal } from "../base/errors";
import { parsePriority } from "../tls/priority";
import type { Registry } from "./clients/registry";
import type { Config } from "./config/load";
import type { Settings } from "./config/settings";
import type { Controlled } from "./control/requests";
import type { EventCommand } from "./event-command";
import type { Helper } from "./helper";
import { log, setLevel } from "./log";
import type { Health } from "./metrics";
import type { Service } from "./network/session";

const RELOADABLE: string[] = ["priority", "debug", "debuglevel", "foreground", "event_command"];

export interface Parts {
  settings: Settings;
  service: Service;
  helper: Helper;
  events: EventCommand;
}

export class Running implements Controlled, Health {
  isReloaded = true;

  constructor(
    readonly directory: string,
    readonly parts: Parts,
  ) {}

  get registry(): Registry {
    return this.parts.service.registry;
  }

  async reload(by: string): Promise<string[]> {
    const { settings: running, service, events } = this.parts;
    const { settings, clients, warnings } = await this.#read();
    setLevel(settings.debuglevel);
    for (const key of Object.keys(settings) as (keyof Settings)[]) {
      if (settings[key] === running[key] || RELOADABLE.includes(key)) continue;
      warnings.push(`the new value of ${key} needs a restart`);
    }
    for (const warning of warnings) log("WARNING", warning);
    service.policy = parsePriority(settings.priority);
    events.command = settings.event_command;
    const problem = this.registry.reload(clients, by);
    log("NOTICE", `reloaded; clients: ${clients.length}`);
    if (problem) throw new Fatal(`reloaded, but: ${problem}`);
    return warnings;
  }

  async #read(): Promise<Config> {
    try {
      const config = await this.parts.helper.readConfig();
      this.isReloaded = true;
      return config;
    } catch (error) {
      this.isReloaded = false;
      const message = `not reloaded, and the running settings stay in force: ${explain(error)}`;
      log("ERROR", message);
      throw new Fatal(message, Exit.usage);
    }
  }
}
