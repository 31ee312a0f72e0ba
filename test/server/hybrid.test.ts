/** X25519MLKEM768 between our two programs and against OpenSSL 3.5, and Debian's client beside it. */
import { expect, labTest, SECRET } from "../rig";
import { debianClient, enrolled, Ours, PORT, quickKeys } from "./ours";

labTest("our client and our server agree on X25519MLKEM768, and both name it", async (lab) => {
  const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
  const { flags } = await quickKeys(lab);
  const run = ours.host.unlock([...flags, "--connect", `::1:${PORT}`, "--debug", "-i", "none"]);
  expect(await run.text()).toBe(SECRET);
  expect(run.stderr).toContain(", X25519MLKEM768, ");
  await ours.process.sees(/handshake with ::1: [\w-]+, X25519MLKEM768\n/);
});

for (const suite of ["bookworm", "trixie"] as const) {
  labTest(`the client of ${suite} needs no second hello, nor any large packet`, async (lab) => {
    const ours = await Ours.run(lab, [enrolled(lab)], "--no-zeroconf");
    await lab.drop("meta length > 1280");
    const host = await lab.host({ suite, up: true });
    const connect = `--connect=${await ours.host.linkLocal()}:${PORT}`;
    const run = debianClient(host, await quickKeys(lab), "--interface=eth0", connect);
    await ours.process.sees(/handshake with \S+: [\w-]+, X25519\n/);
    expect(await run.text()).toBe(SECRET);
  });
}

/** Joins our server to OpenSSL's, which sends no version line. */
const RELAY = `
import socket, sys, threading
ours = socket.create_connection((sys.argv[1], int(sys.argv[2])))
theirs = socket.create_connection(("127.0.0.1", 4433))
ours.sendall(b"1\\r\\n")
def pump(source, target):
    while chunk := source.recv(65536): target.sendall(chunk)
threading.Thread(target=pump, args=(theirs, ours), daemon=True).start()
pump(ours, theirs)`;

for (const [groups, outcome] of [
  ["X25519MLKEM768", "X25519MLKEM768\n"],
  ["X25519", "X25519\n"],
  ["P-384", "SECP384R1, after a second hello\n"],
]) {
  labTest(`OpenSSL's raw-key server gets the blob over ${groups}`, async (lab) => {
    const keys = await quickKeys(lab);
    const section = keys.serving(Buffer.from("what the server holds\n"));
    const ours = await Ours.run(lab, [section], "--no-zeroconf");
    const host = await lab.host({ suite: "trixie", up: true });
    const key = `${keys.directory}/tls-privkey.pem`;
    await host.sh(`openssl req -x509 -subj /CN=client -key ${key} -out /tmp/certificate`);
    const command = `openssl s_server -accept 127.0.0.1:4433 -tls1_3 -enable_server_rpk -groups ${groups} -key ${key} -cert /tmp/certificate`;
    const openssl = host.start(command.split(" "));
    await openssl.sees("ACCEPT");
    host.start(["python3", "-c", RELAY, `${await ours.host.linkLocal()}%eth0`, `${PORT}`]);
    await openssl.sees("what the server holds");
    await ours.process.sees(`, ${outcome}`);
  });
}
