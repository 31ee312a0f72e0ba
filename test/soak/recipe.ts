/** What a random machine is made of. The same seed always gives the same machine. */
import { digest } from "../rig/paths";

/** Each trait, with the weights of its values. The first value is the usual one. */
const TRAITS = {
  system: { "Debian 12": 5, "Debian 13": 2, "Debian 13 with dracut": 2 },
  source: { label: 2, uuid: 2, path: 1, device: 1 },
  tries: { default: 14, "0": 2, "1": 1, "2": 2 },
  keyscript: { none: 12, ours: 5, decrypt_keyctl: 2, decrypt_gnupg: 1 },
  /** Only the slot of the person's passphrase may be tried. */
  slot: { any: 24, typed: 1 },
  key: { text: 6, newline: 2, binary: 2 },
  second: { none: 12, "same key": 3, "own key": 3, "key file": 1, "unknown key": 1 },
  agent: { yes: 12, no: 1 },
  links: { default: 16, eth0: 2, eth1: 1, vmbr0: 1, bridge: 1, bond: 1, vlan: 1, "DEVICE=eth1": 1 },
  server: { found: 10, "server=ipv4": 2, "connect=ipv6": 2, "connect=name": 2, "kernel=ipv4": 2 },
  settings: { none: 12, "require-signature = yes": 2, "wait = 60": 2, "timeout = 3": 1 },
  ip: { none: 8, dhcp: 2, fixed: 4, "other address": 1, "no gateway": 1, off: 1 },
  option: { none: 20, "mandos=debug": 3, "mandos=connect": 3, "ipv6.disable=1": 1 },
  /** Where the server is. */
  place: { eth0: 12, eth1: 2, "IPv4 only": 2, "behind a router": 2, unannounced: 1 },
  dhcp: { yes: 4, no: 1 },
  /** The running system's network. */
  running: { lease: 4, fixed: 3, bridge: 2 },
  program: { debian: 2, ours: 1 },
  state: { good: 24, "beside a stale one": 3, stale: 1, disabled: 1, approval: 1, down: 1 },
  /** Two of three, of which the server above has the first. */
  shares: { none: 16, all: 2, two: 2, one: 1, twins: 1, "another enrolment's": 1 },
  tpm: { none: 12, tis: 2, crb: 1, "PCR 7": 2, "PCR 7, shut": 1 },
  /** What befalls the TPM after the image is built. */
  chip: { unchanged: 6, cleared: 1, replaced: 1, removed: 1, "sealed to another PCR 7": 1 },
  /** Other servers than Mandos's, at the same place. */
  other: { none: 8, luksrku: 2, "luksrku, named": 1, tang: 2, "tang, 2 of 3 by name": 2 },
  /** "alone" is without Mandos keys. */
  others: { alone: 6, "beside Mandos": 4, "alone, one down": 1, "alone, rekeyed": 1 },
  change: {
    none: 24,
    "mandos=off": 1,
    settings: 1,
    "new keys": 1,
    "slot removed": 1,
    "slot added": 2,
    crypttab: 1,
    "binary lost": 1,
  },
} as const;

export type Recipe = { [Trait in keyof typeof TRAITS]: keyof (typeof TRAITS)[Trait] };

function draw(seed: number, trait: string, weights: Record<string, number>) {
  const lots = Object.entries(weights).flatMap(([value, weight]) => Array(weight).fill(value));
  return lots[Number.parseInt(digest(`${seed} ${trait}`).slice(0, 8), 16) % lots.length];
}

export function recipeOf(seed: number) {
  const recipe = Object.fromEntries(
    Object.entries(TRAITS).map(([trait, weights]) => [trait, draw(seed, trait, weights)]),
  ) as Recipe;
  if (recipe.system.endsWith("dracut")) {
    recipe.keyscript = "none";
    if (recipe.links === "DEVICE=eth1") recipe.links = "eth1";
  }
  // With or without us, Debian 13 waits minutes for a lease that ip= has asked for.
  const hasNoLease = recipe.dhcp === "no" || recipe.links === "DEVICE=eth1";
  if (recipe.system !== "Debian 12" && recipe.ip === "dhcp" && hasNoLease) recipe.ip = "none";
  // Nobody puts a server behind a router and then does not name it.
  if (recipe.place === "behind a router" && /found|ipv6/.test(recipe.server))
    recipe.server = "server=ipv4";
  if (recipe.other === "none") recipe.others = "alone";
  else if (recipe.others !== "beside Mandos") recipe.tpm = "none";
  if (recipe.tpm === "none") recipe.chip = "unchanged";
  return recipe;
}

export function describe(recipe: Recipe) {
  const isUsual = (trait: keyof Recipe) =>
    trait === "tries"
      ? recipe.tries === "default"
      : recipe[trait] === Object.keys(TRAITS[trait])[0];
  const traits = (Object.keys(recipe) as (keyof Recipe)[]).slice(1).filter((one) => !isUsual(one));
  return [recipe.system, ...traits.map((trait) => `${trait}: ${recipe[trait]}`)].join("; ");
}

export const hasMandosKeys = ({ other, others }: Recipe) =>
  other === "none" || others === "beside Mandos";
