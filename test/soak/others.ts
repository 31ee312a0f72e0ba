/** The luksrku or Tang servers of a random machine, and its enrolment with them. */
import type { Host, Lab } from "../rig";
import {
  DATA,
  DATABASE,
  databaseOf,
  enrolInLuksrku,
  ROOT,
  recordsOf,
  serveLuksrku,
} from "../rig/luksrku";
import { SETTINGS } from "../rig/running";
import { bindInGuest, Tang, tangHost } from "../rig/tang";
import type { Recipe } from "./recipe";
import { placeOf, TYPED } from "./surroundings";

async function luksrku(
  server: Host,
  host: Host,
  { other, others, second }: Recipe,
  address: string,
) {
  const volumes = second === "unknown key" ? [ROOT] : [ROOT, DATA];
  for (const [index, volume] of volumes.entries())
    await enrolInLuksrku(host, `/dev/vd${"ab"[index]}`, volume, TYPED);
  await host.write(DATABASE, databaseOf(volumes), "600");
  const psk = others === "alone, rekeyed" ? "77".repeat(32) : undefined;
  if (others !== "alone, one down")
    await serveLuksrku(server, { data: recordsOf(volumes), psk, ignoresForSeconds: 15 });
  return `luksrku = ${DATABASE}\n${other === "luksrku" ? "" : `luksrku-server = ${address}`}`;
}

async function tang(server: Host, host: Host, { other, others, second }: Recipe, address: string) {
  const tangs = await Promise.all(
    (other === "tang" ? [0] : [0, 1, 2]).map(() => Tang.create(server)),
  );
  const pins = tangs.map((one, index) =>
    one.at(`${other === "tang" ? address : "tang.example"}:${80 + index}`),
  );
  const [pin, settings] =
    other === "tang" ? ["tang", pins[0]] : ["sss", { t: 2, pins: { tang: pins } }];
  for (const device of second === "unknown key" ? ["/dev/vda"] : ["/dev/vda", "/dev/vdb"])
    await bindInGuest(server, host, device, pin, settings, TYPED);
  for (const [index, one] of tangs.entries()) {
    if (others === "alone, rekeyed") await server.sh(`rm ${one.keys}/exchange.jwk`);
    if (index > 0 || others !== "alone, one down") await one.serve(server, 80 + index);
  }
  return "clevis = yes";
}

export async function addOthers(lab: Lab, host: Host, recipe: Recipe) {
  if (recipe.other === "none") return;
  const { lan, subnet } = placeOf(recipe);
  const server = await tangHost(lab, `${subnet}.7`, { lan });
  if (lan === "far") await server.sh(`ip route add default via ${subnet}.1`);
  const enrol = recipe.other.startsWith("tang") ? tang : luksrku;
  await host.sh(`cat >>${SETTINGS}`, `${await enrol(server, host, recipe, `${subnet}.7`)}\n`);
}
