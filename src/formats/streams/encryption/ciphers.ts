import { randomBytes } from '../../../base/bytes.ts';
import { aesCtr, openGcm, sealGcm } from './aes.ts';

// The two ways in which 32-byte keys encrypt. Each puts its random value before the ciphertext.

const [IV_BYTES, NONCE_BYTES, TAG_BYTES] = [16, 12, 16];
export const CTR_OVERHEAD_BYTES = IV_BYTES;
export const GCM_OVERHEAD_BYTES = NONCE_BYTES + TAG_BYTES;

/** Streamr's cipher. It has no tag, so any key yields some plaintext. */
export function encryptCtr(key: Buffer, plaintext: Buffer): Buffer {
  const iv = randomBytes(IV_BYTES);
  return Buffer.concat([iv, aesCtr(key, iv, plaintext)]);
}

export function decryptCtr(key: Buffer, ciphertext: Buffer): Buffer | null {
  if (ciphertext.length < IV_BYTES) return null;
  return aesCtr(key, ciphertext.subarray(0, IV_BYTES), ciphertext.subarray(IV_BYTES));
}

export function encryptGcm(key: Buffer, plaintext: Buffer, associated: Buffer): Buffer {
  const nonce = randomBytes(NONCE_BYTES);
  return Buffer.concat([nonce, sealGcm(key, nonce, plaintext, associated)]);
}

/** Null for a wrong key, or if the ciphertext or the associated data were changed. */
export function decryptGcm(key: Buffer, ciphertext: Buffer, associated: Buffer): Buffer | null {
  if (ciphertext.length < GCM_OVERHEAD_BYTES) return null;
  try {
    return openGcm(key, ciphertext.subarray(0, NONCE_BYTES), ciphertext.subarray(NONCE_BYTES), associated);
  } catch {
    return null;
  }
}
