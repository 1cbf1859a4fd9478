import { createCipheriv, createDecipheriv } from 'node:crypto';

const TAG_BYTES = 16;

export function aesCtr(key: Buffer, iv: Buffer, bytes: Buffer): Buffer {
  return createCipheriv('aes-256-ctr', key, iv).update(bytes);
}

/** The ciphertext, and then its tag. */
export function sealGcm(key: Buffer, nonce: Buffer, plaintext: Buffer, associated: Buffer): Buffer {
  const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(associated);
  return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
}

/** Throws unless the tag holds. */
export function openGcm(key: Buffer, nonce: Buffer, sealed: Buffer, associated: Buffer): Buffer {
  const cipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES });
  cipher.setAAD(associated).setAuthTag(sealed.subarray(-TAG_BYTES));
  return Buffer.concat([cipher.update(sealed.subarray(0, -TAG_BYTES)), cipher.final()]);
}
