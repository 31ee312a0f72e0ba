/** `--check`: shows that the cryptography works on this machine, and that the files load. */
import { createHash, generateKeyPairSync, randomBytes, sign } from "node:crypto";
import { existsSync } from "node:fs";
import { Fatal } from "../base/errors";
import { print } from "../base/log";
import { printable } from "../base/text";
import { TlsClient } from "../tls/client";
import type { TlsEvent } from "../tls/connection";
import { DEFAULT_PRIORITY, type Policy, parsePriority } from "../tls/priority";
import type { Identity, Scheme } from "../tls/schemes";
import { TlsServer } from "../tls/server";
import { parseSpki } from "../tls/spki";
import { CLIENTS_FILE, CONFIG_DIRECTORY, DROP_INS } from "./config/files";
import { loadConfig, type Source } from "./config/load";
import { log } from "./log";

export function newIdentity(): Identity {
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const spki = publicKey.export({ type: "spki", format: "der" });
  const signWithKey = (_: Scheme, content: Buffer): Buffer => sign(null, content, privateKey);
  return { spki, schemes: parseSpki(spki).schemes, sign: signWithKey };
}

function delivers(identity: Identity, policy: Policy): boolean {
  const ours = new TlsClient(policy);
  const theirs = new TlsServer(identity, policy);
  theirs.receive(ours.takeOutput());
  ours.receive(theirs.takeOutput());
  if (!ours.provenKey?.equals(identity.spki)) return false;
  const sample = randomBytes(32);
  ours.send(sample);
  const events = theirs.receive(ours.takeOutput());
  return events.some(
    (event: TlsEvent): boolean => event.type === "data" && event.bytes.equals(sample),
  );
}

function selfTest(): void {
  const policy = parsePriority(DEFAULT_PRIORITY);
  const identity = newIdentity();
  for (const suite of policy.suites) {
    for (const group of policy.groups) {
      if (delivers(identity, { ...policy, suites: [suite], groups: [group] })) continue;
      throw new Fatal(`self-test failed: no handshake with ${suite.name} and ${group.name}`);
    }
  }
  if (delivers({ ...newIdentity(), spki: identity.spki }, policy)) {
    throw new Fatal("self-test failed: a wrong signature was accepted");
  }
  print("self-test passed\n");
}

/** Of a client's fields, these are no settings. One of them holds a secret. */
const INNER = {
  replaced: undefined,
  file: undefined,
  hasSwitch: undefined,
  lacksDefaults: undefined,
};

export function check(source: Source): void {
  selfTest();
  const exists = (name: string): boolean => existsSync(`${CONFIG_DIRECTORY}/${name}`);
  if (source.directory === CONFIG_DIRECTORY && !exists(CLIENTS_FILE) && !exists(DROP_INS)) {
    print(`there is no ${CONFIG_DIRECTORY}/clients.conf to check\n`);
    return;
  }
  const { settings, clients, warnings } = loadConfig(source);
  for (const warning of warnings) log("WARNING", warning);
  if (settings.debug) {
    print(`${printable(JSON.stringify(settings))}\n`);
    for (const { secret, ...rest } of clients) {
      const secretSha256 = createHash("sha256").update(secret, "base64").digest("hex");
      print(`${printable(JSON.stringify({ ...rest, ...INNER, secretSha256 }))}\n`);
    }
  }
  print(`the configuration is valid; clients: ${clients.length}\n`);
}
