/** Sections for T of N servers, from the compiled `enroll`. */
import type { Host } from "./host";
import type { Lab } from "./lab";

export async function sharesOf(
  lab: Lab,
  host: Host,
  secret: string,
  threshold = 2,
  count = 3,
  ...args: string[]
) {
  const directory = `${await host.sh("mktemp -d")}/sections`;
  const flags = [`--threshold=${threshold}`, `--shares=${count}`, `--output=${directory}`];
  const source = args.length > 0 ? args : ["--passfile=-"];
  const { flags: keys } = await lab.keys();
  await host
    .unlock(["enroll", ...keys, "--name=client", "--no-ssh", ...flags, ...source], {
      input: secret,
    })
    .bytes();
  return Promise.all(
    Array.from({ length: count }, (_, index) =>
      host.sh(`cat ${directory}/share-${index + 1}.conf`),
    ),
  );
}
