/** Makes /dev/tpmrm0 a terminal that leads to the swtpm in a directory, and notes what crosses it. */
import { dlopen, FFIType } from "bun:ffi";
import { appendFileSync, openSync, rmSync, symlinkSync } from "node:fs";
import { open } from "node:fs/promises";
import { connect } from "node:net";

const [directory] = process.argv.slice(2);
const { unlockpt, ptsname } = dlopen("libc.so.6", {
  unlockpt: { args: [FFIType.int] },
  ptsname: { args: [FFIType.int], returns: FFIType.cstring },
}).symbols;

const master = await open("/dev/ptmx", "r+");
unlockpt(master.fd);
const terminal = String(ptsname(master.fd));
// While it is open here, it keeps its modes and never hangs up.
openSync(terminal, 0o402);
Bun.spawnSync(["stty", "-F", terminal, "raw", "-echo", "-iexten"]);
rmSync("/dev/tpmrm0", { force: true });
symlinkSync(terminal, "/dev/tpmrm0");
process.on("SIGTERM", () => {
  rmSync("/dev/tpmrm0");
  process.kill(process.pid, "SIGKILL");
});
console.log("ready");

const isWhole = (bytes: Buffer) => bytes.length >= 10 && bytes.length >= bytes.readUInt32BE(2);

for (;;) {
  let [command, response] = [Buffer.alloc(0), Buffer.alloc(0)];
  while (!isWhole(command)) {
    const { buffer, bytesRead } = await master.read(Buffer.alloc(4096), 0, 4096, null);
    command = Buffer.concat([command, buffer.subarray(0, bytesRead)]);
  }
  // swtpm serves one connection at a time, and tpm2-tools need their turn.
  const socket = connect(`${directory}/socket`);
  socket.write(command);
  for await (const chunk of socket) {
    response = Buffer.concat([response, chunk]);
    if (isWhole(response)) break;
  }
  appendFileSync(`${directory}/bus`, Buffer.concat([command, response]));
  await master.write(response);
}
