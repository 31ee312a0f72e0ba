/** A client's section of mandos-clients.conf(5). */
import { hostname } from "node:os";
import { readIfPresent } from "../../base/files";
import { run } from "../../base/programs";

export interface Enrolment {
  name: string;
  /** By default, the name. */
  host?: string;
  keyId: string;
  fingerprint: string;
  blob: Buffer;
  /** "TYPE BASE64". */
  sshKey: string | undefined;
  /** In place of the one that verifies `sshKey`. */
  checker?: string;
  /** All that `mandos-unlock-server add` may change in an earlier section of this name. */
  replaceOnly?: string[];
}

export async function machineName(): Promise<string> {
  const { status, output } = await run(["hostname", "--fqdn"], {
    signal: AbortSignal.timeout(3000),
  });
  return (status === 0 && output.toString().trim()) || hostname();
}

export function sshHostKey(): string | undefined {
  for (const type of ["ed25519", "ecdsa", "rsa"]) {
    const text = readIfPresent(`/etc/ssh/ssh_host_${type}_key.pub`) ?? "";
    const key = /^[\w-]+ [A-Za-z\d+/]+=*(?=\s|$)/.exec(text)?.[0];
    if (key) return key;
  }
  return undefined;
}

/** Debian's server makes a D-Bus path of the name, and dies on any other character. */
export function sectionName(name: string): string {
  const plain = name.replace(/[^\w.-]/gu, "_");
  return plain === "DEFAULT" ? "DEFAULT_" : plain;
}

/** What is left cannot be an option, a second word or a second line. */
export function hostName(name: string): string {
  return name.replace(/^-|[^\w.:%-]/gu, "_");
}

/** What the server's checker does with this section, as the start of a sentence. */
export function describeChecker({
  name,
  host = name,
  sshKey,
  checker,
}: Pick<Enrolment, "name" | "host" | "sshKey" | "checker">): string {
  const how = sshKey ? "with ssh-keyscan" : "with its default checker, usually fping";
  return checker === undefined
    ? `the server must be able to reach this machine as ${hostName(host)}, ${how}`
    : `the checker "${checker}" must succeed on the server`;
}

export function formatSection(enrolment: Enrolment): string {
  const { name, host = name, keyId, fingerprint, blob, sshKey, checker, replaceOnly } = enrolment;
  const lines = [
    `[${sectionName(name)}]`,
    `host = ${hostName(host).replaceAll("%", "%%")}`,
    `key_id = ${keyId}`,
    `fingerprint = ${fingerprint.toUpperCase()}`,
    "secret =",
    ...(blob.toString("base64").match(/.{1,64}/g) ?? []).map(
      (line: string): string => `    ${line}`,
    ),
  ];
  if (checker !== undefined) lines.push(`checker = ${checker}`);
  else if (sshKey) {
    const type = /ed25519|ecdsa/.exec(sshKey.split(" ")[0] ?? "")?.[0] ?? "rsa";
    // The server quotes %%(host)s itself each time it runs the checker.
    lines.push(
      `checker = ssh-keyscan -t ${type} -- %%(host)s 2>/dev/null | cut -d ' ' -f 2,3 | grep -Fqx '%(ssh_fingerprint)s'`,
      `ssh_fingerprint = ${sshKey}`,
    );
  }
  if (replaceOnly) lines.push(`replace_only = ${replaceOnly.join(" ")}`);
  return `${lines.join("\n")}\n`;
}

/** The inverse, for a section that `formatSection` wrote. */
export function blobOf(section: string): Buffer {
  return Buffer.from(/^secret =\n((?: .*\n)+)/m.exec(section)?.[1] ?? "", "base64");
}
