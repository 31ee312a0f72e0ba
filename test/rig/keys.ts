/** Keys and clients.conf sections made by Debian's mandos-keygen, cached between runs. */
import { existsSync, readFileSync } from "node:fs";
import type { Host, Suite } from "./host";
import { digest, once, SHARED } from "./paths";

/** Short OpenPGP keys, where those are not the point. */
export const QUICK = "--length 2048 --sublength 2048";

export interface KeySpec {
  /** Arguments of mandos-keygen. Empty gives its defaults. */
  args?: string;
  suite?: Suite;
  /** A script to change the files afterwards, run in their directory. */
  after?: string;
  name?: string;
}

type Borrow = <T>(suite: Suite, work: (host: Host) => Promise<T>) => Promise<T>;

export class Keys {
  private constructor(
    /** As hosts see it. */
    readonly directory: string,
    readonly name: string,
    readonly suite: Suite,
    readonly borrow: Borrow,
  ) {}

  static async make(
    { args = "", suite = "bookworm", after = "", name = "client" }: KeySpec,
    borrow: Borrow,
  ) {
    const id = `keys-${digest(JSON.stringify([args, suite, after, name]))}`;
    await once(id, async () => {
      if (existsSync(`${SHARED}/${id}`)) return;
      await borrow(suite, (host) =>
        host.sh(`
          cd "$(mktemp -d /shared/new.XXXXXX)"
          mandos-keygen --dir . --name ${name} ${args}
          export GNUPGHOME=$(mktemp -d)
          ${after}
          mv -T "$PWD" /shared/${id} || rm -r "$PWD"`),
      );
    });
    return new Keys(`/shared/${id}`, name, suite, borrow);
  }

  get flags() {
    return ["--keydir", this.directory];
  }

  /** For Debian's client, which has no --keydir. */
  get fileFlags() {
    const files = { pubkey: "txt", seckey: "txt", "tls-pubkey": "pem", "tls-privkey": "pem" };
    return Object.entries(files).map(([name, end]) => `--${name}=${this.directory}/${name}.${end}`);
  }

  file(name: string) {
    return readFileSync(`${this.directory.replace("/shared", SHARED)}/${name}`);
  }

  /** The section that `mandos-keygen --passfile` prints, followed by any further settings. */
  async section(secret: string | Uint8Array, ...settings: string[]) {
    const name = `section-${digest(secret)}`;
    await once(this.directory + name, async () => {
      if (existsSync(`${this.directory.replace("/shared", SHARED)}/${name}`)) return;
      const script = `cd ${this.directory}; cat >/tmp/secret; new=$(mktemp new.XXXXXX)
        mandos-keygen --dir . --name ${this.name} --no-ssh --passfile /tmp/secret >$new; mv $new ${name}`;
      await this.borrow(this.suite, (host) => host.sh(script, secret));
    });
    return `${this.file(name)}${settings.join("\n")}\n`;
  }

  get keyId() {
    const pem = this.file("tls-pubkey.pem")
      .toString()
      .replace(/-----.*-----/g, "");
    return new Bun.CryptoHasher("sha256").update(Buffer.from(pem, "base64")).digest("hex");
  }

  /** A section that serves exactly these bytes. */
  serving(blob: Uint8Array) {
    return `[${this.name}]\nkey_id = ${this.keyId}\nfingerprint =\nsecret = ${Buffer.from(blob).toString("base64")}\n`;
  }

  /** Encrypts to these keys with GnuPG on `host`. */
  encrypt(host: Host, secret: string | Uint8Array, options = "--sign") {
    const script = `export GNUPGHOME=$(mktemp -d); cd ${this.directory}
      gpg -q --batch --ignore-time-conflict --import seckey.txt </dev/null
      gpg -q --batch --trust-model always --recipient-file pubkey.txt ${options} --encrypt`;
    return host.start(["sh", "-ec", script], { input: secret }).bytes();
  }
}
