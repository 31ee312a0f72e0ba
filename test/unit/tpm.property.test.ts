/** What we read from a TPM and from an image's sealed file, and the settings that lead there. */
import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { Fault } from "../../src/base/errors";
import { mapRoles } from "../../src/keys/files";
import { withSettings } from "../../src/settings/edit";
import { parseSettings } from "../../src/settings/file";
import { resolve } from "../../src/settings/table";
import { COMMANDS, call, parseResponse } from "../../src/supervisor/tpm/commands";
import {
  formatKeyBox,
  packKeys,
  parseKeyBox,
  proofOf,
  unpackKeys,
} from "../../src/supervisor/tpm/key-box";
import { parentOf } from "../../src/supervisor/tpm/parent";
import { parsePcr } from "../../src/supervisor/tpm/pcrs";
import { unseal } from "../../src/supervisor/tpm/seal";
import { nameOf, sized, u16, u32 } from "../../src/supervisor/tpm/wire";
import { bytes, edited, edits, property } from "./property";

/** Undefined for a fault with a reason. Anything else that is thrown fails the test. */
function attempt<T>(work: () => T) {
  try {
    return work();
  } catch (error) {
    expect(error).toBeInstanceOf(Fault);
    return undefined;
  }
}

const response = (code: number, ...parts: Buffer[]) => {
  const body = Buffer.concat(parts);
  return Buffer.concat([u16(0x8001), u32(10 + body.length), u32(code), body]);
};

/** A storage key whose point is P-256's generator. */
const PARENT = Buffer.from(
  "0023000b00030472000000060080004300100003001000206b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c29600204fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5",
  "hex",
);
const PCR = Buffer.concat([
  u32(9),
  u32(1),
  u16(0xb),
  Buffer.of(3, 0x80, 0, 0),
  u32(1),
  sized(randomBytes(32)),
]);
const FILES = mapRoles((role) => ({ path: role, bytes: Buffer.from(`the ${role}`) }));
const KEY = randomBytes(32);
const SEALED = {
  parent: nameOf(PARENT),
  pcrs: new Map([[7, randomBytes(32)]]),
  publicArea: randomBytes(78),
  privateArea: randomBytes(158),
};
const BOX = packKeys(FILES, KEY, SEALED);

property(
  "any response is read, or gets a reason",
  [bytes(200), edits, fc.boolean()],
  (noise, change, hasSession) => {
    for (const input of [
      noise,
      response(0, noise),
      edited(response(0, u32(1), u32(2), u16(0), noise), change),
    ])
      expect(
        attempt(() => parseResponse("Load", hasSession, input))?.parameters.length ?? 0,
      ).toBeLessThanOrEqual(input.length);
    for (const input of [noise, edited(PCR, change)])
      expect(attempt(() => parsePcr(input))?.length ?? 32).toBe(32);
  },
);

property("a changed storage key has another name", [edits], (change) => {
  const area = edited(PARENT, change);
  expect(!!attempt(() => parentOf(1, area))?.name.equals(SEALED.parent)).toBe(area.equals(PARENT));
});

property(
  "a changed sealed file gives the true keys or a reason, and fails its proof",
  [edits],
  (change) => {
    const box = attempt(() => parseKeyBox(edited(formatKeyBox(BOX), change)));
    if (!box) return;
    expect(attempt(() => unpackKeys(box, KEY))?.seckey ?? FILES.seckey.bytes).toEqual(
      FILES.seckey.bytes,
    );
    expect(proofOf(box, FILES).equals(box.proof)).toBe(formatKeyBox(box).equals(formatKeyBox(BOX)));
  },
);

/** A TPM that answers Unseal with each of `lasts` in turn. */
function scripted(...lasts: Buffer[]) {
  const seen: string[] = [];
  const withSession = (handle: Buffer[], body: Buffer) =>
    response(0, ...handle, u32(body.length), body);
  const tpm = async (command: Buffer) => {
    const [name] =
      Object.entries(COMMANDS).find(([, code]) => code === command.readUInt32BE(6)) ?? [];
    seen.push(`${name}`);
    if (name === "CreatePrimary") return withSession([u32(1)], sized(PARENT));
    if (name === "Load") return withSession([u32(2)], sized());
    if (name === "StartAuthSession") return response(0, u32(3), sized(randomBytes(32)));
    if (name === "ReadPublic") return response(0x18b);
    return name === "Unseal" ? (lasts.shift() ?? response(0x101)) : response(0);
  };
  return { tpm, seen };
}

test("a PCR that moves meanwhile starts another session, and a lockout is named", async () => {
  const { tpm, seen } = scripted(response(0x128), response(0x128), response(0x921));
  await expect(unseal(tpm, SEALED)).rejects.toMatchObject({
    message: "the TPM is locked out",
    remedy: expect.stringContaining("--clear-lockout"),
  });
  expect(seen.filter((name) => name === "StartAuthSession").length).toBe(3);
});

test("an answer without the session's HMAC is not believed", async () => {
  const data = sized(randomBytes(32));
  const forged = response(
    0,
    u32(data.length),
    data,
    sized(randomBytes(32)),
    Buffer.of(0x40),
    sized(randomBytes(32)),
  );
  await expect(unseal(scripted(forged).tpm, SEALED)).rejects.toThrow("garbled");
});

test("no salt goes to another storage key", async () => {
  const { tpm, seen } = scripted();
  await expect(unseal(tpm, { ...SEALED, parent: randomBytes(34) })).rejects.toThrow("another TPM");
  expect(seen).not.toContain("StartAuthSession");
});

test("a busy TPM is asked again", async () => {
  const { tpm } = scripted(response(0x922), response(0x90a), response(0, Buffer.of(7)));
  expect((await call(tpm, "Unseal", { parameters: [] })).parameters).toEqual(Buffer.of(7));
});

test.each([
  ["", undefined],
  ["TPM = Yes", { pcrs: [] }],
  ["tpm_pcrs = 7+0, 7", { pcrs: [0, 7] }],
  ["tpm\ntpm-pcrs = None", { pcrs: [] }],
  ["tpm = no\ntpm-pcrs = 7", undefined],
])("the settings %j seal with %j", (text, sealing) => {
  expect(resolve(parseSettings(text, "file")).sealing).toEqual(sealing);
});

test.each(["4", "15", "24", "seven", "-7", ","])("tpm-pcrs = %s is refused", (value) => {
  expect(() => parseSettings(`tpm-pcrs = ${value}`, "file")).toThrow("file:1: tpm-pcrs");
});

test.each([
  ["latin1", "# caf\xe9\r\nTPM = no\r\nretry = 3", "# caf\xe9\r\nretry = 3\r\ntpm = yes\r\n"],
  ["utf8", "\ufefftpm=no\n#tpm = no\n", "#tpm = no\ntpm = yes\n"],
  ["utf16le", "\ufeffretry = 3\r\ntpm = off\r\n", "retry = 3\ntpm = yes\n"],
  ["utf8", "", "tpm = yes\n"],
] as const)("a file in %s keeps all else when a setting changes", (encoding, before, after) => {
  const changed = withSettings(Buffer.from(before, encoding), [{ name: "tpm", value: "yes" }]);
  expect(changed.toString("latin1")).toBe(after);
});
