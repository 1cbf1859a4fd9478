import type { KeyObject } from 'node:crypto';
import { p256 } from '@noble/curves/nist.js';
import { ml_dsa87 } from '@noble/post-quantum/ml-dsa.js';
import { asBuffer, hex0x, keccak256, mapKey, tryParseHex, word, ZERO_HASH } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { nodeCrypto } from '../../base/native/platform.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { ACCOUNT_BYTES, ethereumMessageDigest, isSignedBy } from './identity.ts';

// Streamr's three key types. A user id is an Ethereum address for the first, and else the public key.

export const KEY_TYPES = ['ECDSA_SECP256K1_EVM', 'ECDSA_SECP256R1', 'ML_DSA_87'] as const;
export type KeyType = (typeof KEY_TYPES)[number];

export const KEY_BYTES: Record<KeyType, { publicKey: number[]; privateKey: number[]; signature: number[] }> =
  {
    ECDSA_SECP256K1_EVM: { publicKey: [20], privateKey: [32], signature: [65] },
    ECDSA_SECP256R1: { publicKey: [33, 65], privateKey: [32], signature: [64] },
    ML_DSA_87: { publicKey: [2592], privateKey: [4896], signature: [4627] },
  };

export const USER_ID_BYTES_MAX = 2592;
export const ANY_SIGNATURE_BYTES_MAX = 4627;

/** The user key that stands for everyone. */
export const PUBLIC: Buffer = ZERO_HASH;

/** Null if the length is right. */
export function lengthProblem(
  keyType: KeyType,
  part: keyof (typeof KEY_BYTES)[KeyType],
  bytes: Buffer,
): string | null {
  const lengths = KEY_BYTES[keyType][part];
  return lengths.includes(bytes.length)
    ? null
    : `has ${bytes.length} bytes, and ${keyType} takes ${lengths.join(' or ')}`;
}

/** A P-256 key is one identity in both its forms, and this is the compressed one. */
export function canonicalUserId(userId: Buffer): Buffer {
  if (userId.length !== 65 || userId[0] !== 4) return userId;
  return Buffer.concat([Buffer.of(2 + (at(userId, 64) % 2)), userId.subarray(1, 33)]);
}

/** How the registry knows a user: by its address as a word, or by its public key's Keccak-256. */
export function userKeyOf(userId: Buffer): Buffer {
  return userId.length === ACCOUNT_BYTES ? word(userId) : keccak256(canonicalUserId(userId));
}

export function isAddressKey(userKey: Buffer): boolean {
  return userKey.subarray(0, 12).every((byte) => byte === 0);
}

export function showUserKey(userKey: Buffer): string {
  if (userKey.equals(PUBLIC)) return 'public';
  return hex0x(isAddressKey(userKey) ? userKey.subarray(12) : userKey);
}

/** Takes `public`, a user id of any key type, or what `showUserKey` gives. */
export function parseUserKey(text: string): Buffer {
  if (text.trim().toLowerCase() === 'public') return PUBLIC;
  const bytes = tryParseHex(text);
  const isUserId = bytes && KEY_TYPES.some((keyType) => !lengthProblem(keyType, 'publicKey', bytes));
  const userKey = isUserId ? userKeyOf(bytes) : bytes;
  if (userKey?.length === 32 && !userKey.equals(PUBLIC)) return userKey;
  const remedy =
    'give "public", an address of 20 bytes, a P-256 key of 33 or 65, or an ML-DSA-87 key of 2592, in hex';
  throw new Refusal('malformed', `Invalid user ${quote(text)}: ${remedy}.`);
}

export function verifySignature(
  keyType: KeyType,
  userId: Buffer,
  payload: Buffer,
  signature: Buffer,
): boolean {
  if (lengthProblem(keyType, 'publicKey', userId) || lengthProblem(keyType, 'signature', signature))
    return false;
  if (keyType === 'ECDSA_SECP256K1_EVM') return isSignedBy(userId, ethereumMessageDigest(payload), signature);
  try {
    return keyType === 'ML_DSA_87'
      ? ml_dsa87.verify(signature, payload, userId)
      : verifyP256(userId, payload, signature);
  } catch {
    return false; // The key is no point on the curve.
  }
}

const P256_KEYS_CACHED_MAX = 10_000;
/** Importing a key costs more than a verification. */
const p256Keys = new Map<string, KeyObject>();

/** WebCrypto, which Streamr signs with, gives a high `s` half the time, so both are valid. */
function verifyP256(publicKey: Buffer, payload: Buffer, signature: Buffer): boolean {
  if (!nodeCrypto) return p256.verify(signature, payload, publicKey, { lowS: false });
  let key = p256Keys.get(mapKey(publicKey));
  if (!key) {
    key = nodeCrypto.createPublicKey({ format: 'jwk', key: p256Jwk(publicKey) });
    if (p256Keys.size >= P256_KEYS_CACHED_MAX) p256Keys.clear();
    p256Keys.set(mapKey(publicKey), key);
  }
  return nodeCrypto.verify('sha256', payload, { key, dsaEncoding: 'ieee-p1363' }, signature);
}

export function p256Jwk(publicKey: Buffer): Record<string, string> {
  const point = asBuffer(p256.Point.fromBytes(publicKey).toBytes(false));
  return {
    kty: 'EC',
    crv: 'P-256',
    x: point.toString('base64url', 1, 33),
    y: point.toString('base64url', 33),
  };
}
