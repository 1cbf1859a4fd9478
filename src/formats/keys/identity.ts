import { secp256k1 } from '@noble/curves/secp256k1.js';
import { asBuffer, keccak256, sha256, toBigInt } from '../../base/bytes.ts';
import { loadNative } from '../../base/native/platform.ts';

export const ACCOUNT_BYTES = 20;
export const SIGNATURE_BYTES = 65;

/** Signatures here are `r | s` with a separate recovery bit, and public keys are uncompressed. */
export interface Curve {
  ecdsaSign(digest: Uint8Array, secret: Uint8Array): { signature: Uint8Array; recid: number };
  ecdsaRecover(signature: Uint8Array, recid: number, digest: Uint8Array, compressed: false): Uint8Array;
  publicKeyCreate(secret: Uint8Array, compressed: boolean): Uint8Array;
  publicKeyConvert(publicKey: Uint8Array, compressed: boolean): Uint8Array;
  ecdh(publicKey: Uint8Array, secret: Uint8Array, options: typeof BARE_X, output: Uint8Array): Uint8Array;
}

/** Without this, libsecp256k1 hashes the shared point, and Swarm needs its x-coordinate. */
const BARE_X = { hashfn: (x: Uint8Array): Uint8Array => x };

export const portableCurve: Curve = {
  ecdsaSign(digest, secret) {
    const signed = secp256k1.sign(digest, secret, { prehash: false, format: 'recovered' });
    return { signature: signed.subarray(1), recid: signed[0] ?? 0 };
  },
  ecdsaRecover: (signature, recid, digest) =>
    secp256k1.Signature.fromBytes(signature).addRecoveryBit(recid).recoverPublicKey(digest).toBytes(false),
  publicKeyCreate: (secret, compressed) => secp256k1.getPublicKey(secret, compressed),
  publicKeyConvert: (publicKey, compressed) => secp256k1.Point.fromBytes(publicKey).toBytes(compressed),
  ecdh: (publicKey, secret) => secp256k1.getSharedSecret(secret, publicKey, true).subarray(1),
};

let loadedCurve: Curve | undefined;

/** libsecp256k1 where it has a build. Loaded on first use, so that an import loads nothing native. */
function curve(): Curve {
  try {
    loadedCurve ??= loadNative<Curve>('secp256k1/bindings.js');
  } catch {
    loadedCurve = portableCurve;
  }
  return loadedCurve;
}

export const HALF_ORDER = secp256k1.Point.Fn.ORDER / 2n;
const RECOVERY_OFFSET = 27;

/** A secp256k1 key and its Ethereum address. The secret never shows in logs or JSON. */
export class SigningKey {
  readonly address: Buffer;
  readonly #secret: Buffer;

  constructor(secret: Buffer) {
    this.#secret = secret;
    this.address = addressOf(curve().publicKeyCreate(secret, false));
  }

  static randomSecret(): Buffer {
    return asBuffer(secp256k1.utils.randomSecretKey());
  }

  static isValidSecret(secret: Buffer): boolean {
    return secp256k1.utils.isValidSecretKey(secret);
  }

  get compressedPublicKey(): Buffer {
    return asBuffer(curve().publicKeyCreate(this.#secret, true));
  }

  /** A secret for another use, from which this one cannot be worked out. */
  derive(purpose: string): Buffer {
    return sha256(Buffer.from(`skep ${purpose} 1\n`), this.#secret);
  }

  /** The 32-byte x-coordinate of ECDH with a public key, which must lie on the curve. */
  sharedX(publicKey: Buffer): Buffer {
    return asBuffer(curve().ecdh(publicKey, this.#secret, BARE_X, new Uint8Array(32)));
  }

  /** Returns `r | s | v`. */
  sign(digest: Buffer): Buffer {
    const { signature, recid } = curve().ecdsaSign(digest, this.#secret);
    return Buffer.concat([signature, Buffer.of(RECOVERY_OFFSET + recid)]);
  }
}

/** A compressed or uncompressed public key in its 65-byte form, or null if it is no point of the curve. */
export function uncompressedKey(publicKey: Buffer): Buffer | null {
  // Only one of the two libraries reads the obsolete hybrid form, so neither may.
  if (publicKey.length === 65 && publicKey[0] !== 4) return null;
  try {
    return asBuffer(curve().publicKeyConvert(publicKey, false));
  } catch {
    return null;
  }
}

/** The signer's address, or null. High `s` is refused, so nobody can reshape another's signature. */
export function recoverSigner(digest: Buffer, signature: Buffer): Buffer | null {
  const recid = (signature[64] ?? 0) - RECOVERY_OFFSET;
  if (signature.length !== SIGNATURE_BYTES || (recid !== 0 && recid !== 1)) return null;
  if (toBigInt(signature.subarray(32, 64)) > HALF_ORDER) return null;
  try {
    return addressOf(curve().ecdsaRecover(signature.subarray(0, 64), recid, digest, false));
  } catch {
    return null;
  }
}

export function isSignedBy(signer: Buffer, digest: Buffer, signature: Buffer): boolean {
  return recoverSigner(digest, signature)?.equals(signer) ?? false;
}

/** What `personal_sign` signs. */
export function ethereumMessageDigest(message: Buffer): Buffer {
  return keccak256(Buffer.from(`\x19Ethereum Signed Message:\n${message.length}`), message);
}

function addressOf(publicKey: Uint8Array): Buffer {
  return keccak256(asBuffer(publicKey).subarray(1)).subarray(-ACCOUNT_BYTES);
}
