/** Seals a few bytes to this TPM, and gets them back. */
import { Fault } from "../../base/errors";
import { call, EMPTY_PASSWORD, flush } from "./commands";
import type { Tpm } from "./device";
import { Code, isRefusal } from "./errors";
import { type Parent, withParent } from "./parent";
import { assertPcrs, LATCH, type Pcrs, policyOf, readPcrs } from "./pcrs";
import { type Entity, receiveSecret, type Session, sendSecret, withSession } from "./session";
import { Algorithm, nameOf, parse, type Reader, sized, u16, u32 } from "./wire";

/** fixedTPM, fixedParent and noDA, so that a lockout, as after some power cuts, does not bar us. */
const SEALED = 0x412;
const [USER_WITH_AUTH, ADMIN_WITH_POLICY] = [0x40, 0x80];
/** IMA extends a PCR at any time, which ends every policy session. */
const MAX_SESSIONS = 30;

export interface Sealed {
  /** The name of the storage key. */
  parent: Buffer;
  /** What the PCRs must hold. Empty for none. */
  pcrs: Pcrs;
  /** A TPMT_PUBLIC, and the content of a TPM2B_PRIVATE. */
  publicArea: Buffer;
  privateArea: Buffer;
}

export function seal(tpm: Tpm, secret: Buffer, pcrs: Pcrs): Promise<Sealed> {
  const template = Buffer.concat([
    u16(Algorithm.keyedHash, Algorithm.sha256),
    u32(SEALED | (pcrs.size > 0 ? ADMIN_WITH_POLICY : USER_WITH_AUTH)),
    pcrs.size > 0 ? sized(policyOf(pcrs)) : sized(),
    ...[u16(Algorithm.none), sized()],
  ]);
  const sensitive = Buffer.concat([sized(), sized(secret)]);
  return withParent(tpm, undefined, async (parent: Parent): Promise<Sealed> => {
    const parameters = await withSession(
      tpm,
      parent,
      "hmac",
      (session: Session): Promise<Buffer> =>
        sendSecret(tpm, session, parent, sensitive, [sized(template), sized(), u32(0)]),
    );
    return parse(parameters, (reader: Reader): Sealed => {
      const [privateArea, publicArea] = [reader.vector(2), reader.vector(2), reader.rest()];
      return { parent: parent.name, pcrs, publicArea, privateArea };
    });
  });
}

/** Throws unless this TPM knows `sealed` for its own. */
export function withLoaded<T>(
  tpm: Tpm,
  { parent: name, publicArea, privateArea }: Sealed,
  work: (parent: Parent, object: Entity) => Promise<T>,
): Promise<T> {
  return withParent(tpm, name, async (parent: Parent): Promise<T> => {
    const { handle } = await call(tpm, "Load", {
      handles: [parent.handle],
      authorisation: EMPTY_PASSWORD,
      parameters: [sized(privateArea), sized(publicArea)],
    }).catch((error: unknown): never => {
      throw isRefusal(error, Code.integrity) ? new Fault("the sealed key is damaged") : error;
    });
    try {
      return await work(parent, { handle, name: nameOf(publicArea) });
    } finally {
      await flush(tpm, handle);
    }
  });
}

/** Those of `wanted` that hold something else in `present`. */
export const changedPcrs = (wanted: Pcrs, present: Pcrs): number[] =>
  [...wanted].flatMap(([number, value]: [number, Buffer]): number[] =>
    present.get(number)?.equals(value) ? [] : [number],
  );

export function faultOfPcrs(changed: number[]): Fault {
  const others = changed.filter((number: number): boolean => number !== LATCH);
  if (others.length > 0)
    return new Fault(
      `PCR ${others.join(" and ")} changed, as after an update of the firmware or of Secure Boot`,
    );
  if (changed.length === 0) return new Fault("the sealed key is damaged");
  return new Fault(
    `PCR ${LATCH} is not zero, so the TPM is shut to us for this boot`,
    "reboot through the firmware, not by kexec",
  );
}

export function unseal(tpm: Tpm, sealed: Sealed): Promise<Buffer> {
  const { pcrs } = sealed;
  return withLoaded(tpm, sealed, async (parent: Parent, object: Entity): Promise<Buffer> => {
    const open = async (session: Session): Promise<Buffer> => {
      if (pcrs.size > 0) await assertPcrs(tpm, session.handle, pcrs);
      return receiveSecret(tpm, session, object);
    };
    for (let sessions = 1; ; sessions++) {
      try {
        return await withSession(tpm, parent, pcrs.size > 0 ? "policy" : "hmac", open);
      } catch (error) {
        if (isRefusal(error, Code.policyFailed))
          throw faultOfPcrs(changedPcrs(pcrs, await readPcrs(tpm, pcrs.keys())));
        if (!isRefusal(error, Code.pcrChanged) || sessions === MAX_SESSIONS) throw error;
      }
    }
  });
}
