/** `make demo`: Debian's server and our client, each in a private network namespace. */
import { withLab } from "./rig/lab";

await withLab(async (lab) => {
  console.log("1. Making keys with Debian's mandos-keygen, and enrolling a secret.");
  const section = await lab.section("correct horse battery staple");
  console.log("2. Starting Debian's mandos server in a private network.");
  await lab.server({ clients: [section] });
  console.log("3. Running mandos-unlock --debug on another host there, whose link is down.\n");
  const run = (await lab.client()).unlock(["--debug"]);
  const secret = await run.text();
  console.log(`${run.stderr}\nThe secret on stdout: ${secret}`);
});
