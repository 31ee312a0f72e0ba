/** Tang's McCallum-Relyea exchange. The server and the wire see only blinded points. */
import { createECDH, createHash, type ECDH } from "node:crypto";
import type { WeierstrassPoint, WeierstrassPointCons } from "@noble/curves/abstract/weierstrass.js";
import { p256, p384, p521 } from "@noble/curves/nist.js";
import { bytesOf, ENCRYPTION, headerOf, member, openJwe } from "../../volumes/clevis/jwe";
import { type Curve, type Point, pointOf, type TangRequest } from "../../volumes/clevis/pin";

type CurvePoint = WeierstrassPoint<bigint>;

/** The runtime multiplies, fast and in constant time. It cannot add points, so the library does. */
const CURVES: Record<Curve, [name: string, points: WeierstrassPointCons<bigint>]> = {
  "P-256": ["prime256v1", p256.Point],
  "P-384": ["secp384r1", p384.Point],
  "P-521": ["secp521r1", p521.Point],
};

/** Throws unless the point is on the curve. */
function load(curve: Curve, { x, y }: Point): CurvePoint {
  const [, points] = CURVES[curve];
  const padded = (text: string): Buffer => {
    const bytes = bytesOf(text);
    return Buffer.concat([Buffer.alloc(points.Fp.BYTES - bytes.length), bytes]);
  };
  return points.fromBytes(Buffer.concat([Buffer.of(4), padded(x), padded(y)]));
}

function coordinatesOf(point: CurvePoint): [x: Buffer, y: Buffer] {
  const both = Buffer.from(point.toBytes(false)).subarray(1);
  return [both.subarray(0, both.length / 2), both.subarray(both.length / 2)];
}

/** RFC 7518 §4.6.2: the Concat KDF, of which one round gives the whole key. */
function contentKey(shared: Buffer, header: unknown): Buffer {
  const number = (value: number): Buffer => Buffer.from(value.toString(16).padStart(8, "0"), "hex");
  const party = (name: string): Buffer => bytesOf(String(member(header, name) ?? ""));
  const fields = [Buffer.from(ENCRYPTION), party("apu"), party("apv")].flatMap(
    (field: Buffer): Buffer[] => [number(field.length), field],
  );
  return createHash("sha256")
    .update(Buffer.concat([number(1), shared, ...fields, number(256)]))
    .digest();
}

/** For one question. Its secret e is never used again. */
export class Blinding {
  /** The JWK of C + eG, where C is the binding's own point. */
  readonly question: string;
  readonly #request: TangRequest;
  readonly #secret: ECDH;
  readonly #serverKey: CurvePoint;

  /** Throws if a point of the binding is not valid. */
  constructor(request: TangRequest) {
    const { curve, clientKey, serverKey } = request;
    const [name, points] = CURVES[curve];
    this.#request = request;
    this.#serverKey = load(curve, serverKey);
    this.#secret = createECDH(name);
    const blinded = load(curve, clientKey).add(points.fromBytes(this.#secret.generateKeys()));
    const [x, y] = coordinatesOf(blinded).map((one: Buffer): string => one.toString("base64url"));
    this.question = JSON.stringify({ alg: "ECMR", crv: curve, kty: "EC", x, y });
  }

  /** The answer is s(C + eG), and taking eS away leaves sC. Throws, with the cause. */
  open(answer: string): Buffer {
    const { curve, jwe } = this.#request;
    const [, points] = CURVES[curve];
    let point: CurvePoint;
    try {
      point = load(curve, pointOf(JSON.parse(answer), curve));
    } catch {
      throw new Error(`it is not a valid point on ${curve}`);
    }
    // The runtime gives only the x of eS, which leaves two points. The JWE's tag tells which.
    const x = this.#secret.computeSecret(this.#serverKey.toBytes(false));
    const mask = points.fromBytes(Buffer.concat([Buffer.of(2), x]));
    const [first, second] = [point.add(mask), point.subtract(mask)].map(
      (shared: CurvePoint): Buffer | undefined =>
        shared.is0()
          ? undefined
          : openJwe(jwe, contentKey(coordinatesOf(shared)[0], headerOf(jwe))),
    );
    const plain = first ?? second;
    if (!plain) throw new Error("it does not open the binding");
    return plain;
  }
}
