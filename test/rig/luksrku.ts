/** luksrku is not packaged. OpenSSL plays its TLS server, and a script answers its broadcast. */
import { createCipheriv, pbkdf2Sync, randomBytes } from "node:crypto";
import { FAST_KDF } from "./disks";
import type { Host } from "./host";
import type { HostOptions, Lab } from "./lab";
import { SECRET } from "./paths";
import { until } from "./process";

export const HOST_UUID = "0f1e2d3c-4b5a-4978-8695-a4b3c2d1e0f9";
export const PSK = "5a01".repeat(16);
export const DATABASE = "/etc/luksrku-client.bin";

export interface Listed {
  name: string;
  uuid: string;
  discard?: boolean;
}

export const ROOT = { name: "root", uuid: "12345678-9abc-4def-8123-456789abcdef" };
export const DATA = { name: "data", uuid: "fedcba98-7654-4321-8fed-cba987654321", discard: true };

const uuidBytes = (uuid: string) => Buffer.from(uuid.replaceAll("-", ""), "hex");
const keyOf = ({ name }: Listed) => Buffer.alloc(32, `\xfb\xff${name}`, "latin1");

export const passphraseOf = (volume: Listed) => `${keyOf(volume).toString("base64").slice(0, -1)}A`;

export const recordsOf = (volumes: Listed[]) =>
  Buffer.concat(volumes.flatMap((volume) => [uuidBytes(volume.uuid), keyOf(volume)]));

export function plainDatabase(volumes: Listed[], { version = 3, isServers = false } = {}) {
  const [start, length] = version === 2 ? [128, 112] : [136, 116];
  const plain = Buffer.alloc(start + 8 * length);
  plain.set([version, 0, 0, 0, Number(isServers), 0, 0, 0, 1, 0, 0, 0, ...uuidBytes(HOST_UUID)]);
  plain.write("vault", 28);
  plain.write(PSK, 92, "hex");
  plain[124] = volumes.length;
  for (const [index, { name, uuid, discard }] of volumes.entries()) {
    const at = start + index * length;
    uuidBytes(uuid).copy(plain, at);
    plain.write(name, at + 16);
    if (discard && version > 2) plain[at + 112] = 1;
  }
  return plain;
}

export function sealDatabase(plain: Buffer, passphrase = "") {
  const [salt, iv] = [randomBytes(16), randomBytes(16)];
  const cipher = createCipheriv(
    "aes-256-gcm",
    pbkdf2Sync(passphrase, salt, 1000, 32, "sha256"),
    iv,
  );
  const sealed = Buffer.concat([cipher.update(plain), cipher.final()]);
  const head = Buffer.of(Number(!passphrase), 0, 0, 0, 0, 1, 0, 0);
  return Buffer.concat([head, salt, iv, cipher.getAuthTag(), sealed]);
}

export const databaseOf = (volumes: Listed[], options = {}) =>
  sealDatabase(plainDatabase(volumes, options));

/** As the real server does, it ignores an address for a while after each question. */
const RESPONDER = `import socket, sys, time
magic = bytes.fromhex("46f2f6c663122e00a08aae420c51f565"); heard = {}
udp = socket.socket(type=socket.SOCK_DGRAM); udp.bind(("", 23170)); print("listening", flush=True)
while True:
  question, sender = udp.recvfrom(99)
  if time.monotonic() < heard.get(sender[0], 0): continue
  heard[sender[0]] = time.monotonic() + float(sys.argv[2])
  if question == magic + bytes.fromhex(sys.argv[1]): udp.sendto(magic, sender); print("answered", flush=True)`;

export interface LuksrkuOptions {
  /** What it sends after the handshake. */
  data: Buffer;
  psk?: string;
  port?: number;
  /** False for a server that answers no broadcast. */
  answers?: boolean;
  ignoresForSeconds?: number;
}

export const listens = (host: Host, port: number) =>
  until(`port ${port} to open`, () => host.sh(`ss -Hltn sport = :${port}`));

export async function serveLuksrku(host: Host, options: LuksrkuOptions) {
  const { data, psk = PSK, port = 23170, answers = true, ignoresForSeconds = 0 } = options;
  await host.write(`/tmp/keys-${port}`, data);
  const tls = host.start([
    "sh",
    "-c",
    `while :; do openssl s_server -4 -accept ${port} -naccept 1 -nbio -nocert -tls1_3 -psk ${psk} \
      -psk_identity ${HOST_UUID} -ciphersuites TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384 \
      -groups X448:X25519 </tmp/keys-${port} || exit; done`,
  ]);
  const argv = ["python3", "-c", RESPONDER, HOST_UUID.replaceAll("-", ""), `${ignoresForSeconds}`];
  await tls.sees("ACCEPT");
  const responder = answers ? host.start(argv) : undefined;
  await responder?.sees("listening");
  return { host, tls, responder };
}

/** On 192.0.2.7, unless the options say otherwise. */
export async function luksrkuServer(lab: Lab, options: LuksrkuOptions & HostOptions) {
  return serveLuksrku(
    await lab.host({ up: true, addresses: ["192.0.2.7/24"], ...options }),
    options,
  );
}

/** Gives a disk that `key` opens the volume's UUID, and its passphrase in a further slot. */
export async function enrolInLuksrku(host: Host, device: string, volume: Listed, key = SECRET) {
  await host.write("/tmp/luksrku-key", passphraseOf(volume));
  await host.sh(
    `cryptsetup luksAddKey ${FAST_KDF} -d - ${device} /tmp/luksrku-key; rm /tmp/luksrku-key
    cryptsetup luksUUID -q --uuid ${volume.uuid} ${device}; ln -sf ${device} /dev/disk/by-uuid/${volume.uuid}`,
    key,
  );
}
