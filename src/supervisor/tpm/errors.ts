/** What a TPM's response codes mean to a person. TPM 2.0 Library (revision 1.59), Part 2, §6.6. */
import { Fault } from "../../base/errors";

export const Code = {
  integrity: 0x09f,
  pcrChanged: 0x128,
  policyFailed: 0x09d,
} as const;

/** YIELDED, CANCELED, TESTING, NV_RATE and RETRY: the same command may succeed later. */
export const TRANSIENT: number[] = [0x908, 0x909, 0x90a, 0x920, 0x922];

const POWER_CYCLE = "switch the machine off and on";
const OWNED: [string, string] = [
  "the TPM has an owner password, and no usable storage key at 0x81000001",
  "make that key, as docs/hardening.md shows",
];
const NO_CFB: [string] = ["the TPM lacks AES-CFB, so it cannot encrypt what crosses its bus"];
const MEANINGS = new Map<number, [cause: string, remedy?: string]>([
  [0x085, ["the TPM's storage hierarchy is switched off", "enable it in the firmware's set-up"]],
  [0x08e, OWNED],
  [0x0a2, OWNED],
  [0x089, NO_CFB],
  [0x096, NO_CFB],
  [0x100, ["the firmware has not started the TPM", "enable it in the firmware's set-up"]],
  [0x101, ["the TPM is in failure mode", POWER_CYCLE]],
  [0x921, ["the TPM is locked out", "wait, or run tpm2_dictionarylockout --clear-lockout"]],
]);

export class Refusal extends Fault {
  /** Without the number of the handle, session or parameter that is at fault. */
  readonly reason: number;

  constructor(command: string, code: number) {
    const reason = code & 0x80 ? code & 0xbf : code;
    const [cause, remedy] = MEANINGS.get(reason) ?? [
      `the TPM answers ${command} with error 0x${code.toString(16)}`,
    ];
    super(cause, remedy);
    this.reason = reason;
  }
}

export const isRefusal = (error: unknown, reason: number): boolean =>
  error instanceof Refusal && error.reason === reason;

export const garbled = (): Fault => new Fault("the TPM's answer is garbled", POWER_CYCLE);
