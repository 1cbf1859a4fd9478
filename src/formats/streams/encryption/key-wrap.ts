import { hkdf } from '@noble/hashes/hkdf.js';
import { sha512 } from '@noble/hashes/sha2.js';
import { ml_kem1024 } from '@noble/post-quantum/ml-kem.js';
import { asBuffer, randomBytes } from '../../../base/bytes.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { Value } from '../../../codec/codec.ts';
import { oneOf } from '../../../codec/codec.ts';
import type { Identity } from '../../keys/key-pairs.ts';
import { decryptCtr, encryptCtr } from './ciphers.ts';
import { encryptRsa, openRsaKey, problemOfRsaKey } from './rsa.ts';

// Wraps a group key for one reader, byte for byte as Streamr does.

/** In the order of Streamr's numbers. */
export const encryptionType = oneOf('RSA', 'ML_KEM');
export type EncryptionType = Value<typeof encryptionType>;
export type EncryptionKey = { encryptionType: EncryptionType; publicKey: Buffer };

/** `unwrap` gives null, or with ML-KEM some other key, for what was wrapped for someone else. */
export type EncryptionKeyPair = EncryptionKey & { unwrap(wrapped: Buffer): Promise<Buffer | null> };

export const ENCRYPTION_KEY_BYTES_MAX = 1600;
export const WRAPPED_BYTES_MAX = 1680;
const [KEM_KEY_BYTES, KEM_CIPHERTEXT_BYTES, SALT_BYTES] = [1568, 1568, 64];
const KEM_MODULUS = 3329;
const KEM_SEED_BYTES = 32;
const INFO = Buffer.from('streamr-key-exchange');

export function checkEncryptionKey({ encryptionType, publicKey }: EncryptionKey): Refusal | null {
  const problem = encryptionType === 'ML_KEM' ? problemOfKemKey(publicKey) : problemOfRsaKey(publicKey);
  return problem === null
    ? null
    : new Refusal('malformed', `The encryption key ${problem}. Join with "skep stream join".`);
}

/** The checks of FIPS 203, section 7.2. Three bytes hold two coefficients. */
function problemOfKemKey(key: Buffer): string | null {
  if (key.length !== KEM_KEY_BYTES) return `has ${key.length} bytes, and ML-KEM-1024 takes ${KEM_KEY_BYTES}`;
  for (let offset = 0; offset < KEM_KEY_BYTES - KEM_SEED_BYTES; offset += 3) {
    const pair = key.readUIntLE(offset, 3);
    if (Math.max(pair & 0xfff, pair >> 12) >= KEM_MODULUS) return 'is no ML-KEM-1024 key';
  }
  return null;
}

/** It throws if the reader's key cannot be used. */
export async function wrapKey(key: Buffer, { encryptionType, publicKey }: EncryptionKey): Promise<Buffer> {
  if (encryptionType === 'RSA') return encryptRsa(publicKey, key);
  const { cipherText, sharedSecret } = ml_kem1024.encapsulate(publicKey);
  const salt = randomBytes(SALT_BYTES);
  return Buffer.concat([cipherText, salt, encryptCtr(wrappingKeyOf(sharedSecret, salt), key)]);
}

/** A reader's ML-KEM key follows from its identity, so there is no second secret to keep. */
export function kemKeyPairOf(identity: Pick<Identity, 'derive'>): EncryptionKeyPair {
  const seed = Buffer.concat([identity.derive('ml-kem d'), identity.derive('ml-kem z')]);
  const { publicKey, secretKey } = ml_kem1024.keygen(seed);
  return {
    encryptionType: 'ML_KEM',
    publicKey: asBuffer(publicKey),
    unwrap: async (wrapped) => unwrapWithKem(wrapped, secretKey),
  };
}

export function unwrapWithKem(wrapped: Buffer, secretKey: Uint8Array): Buffer | null {
  if (wrapped.length !== WRAPPED_BYTES_MAX) return null;
  const shared = ml_kem1024.decapsulate(wrapped.subarray(0, KEM_CIPHERTEXT_BYTES), secretKey);
  const rest = wrapped.subarray(KEM_CIPHERTEXT_BYTES);
  return decryptCtr(wrappingKeyOf(shared, rest.subarray(0, SALT_BYTES)), rest.subarray(SALT_BYTES));
}

export async function rsaKeyPairOf(pem: string): Promise<EncryptionKeyPair> {
  return { encryptionType: 'RSA', ...(await openRsaKey(pem)) };
}

function wrappingKeyOf(shared: Uint8Array, salt: Buffer): Buffer {
  return asBuffer(hkdf(sha512, shared, salt, INFO, 32));
}
