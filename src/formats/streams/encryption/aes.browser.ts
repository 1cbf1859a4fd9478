import { ctr, gcm } from '@noble/ciphers/aes.js';
import { asBuffer } from '../../../base/bytes.ts';

// A browser's own cryptography answers only with promises.

export function aesCtr(key: Buffer, iv: Buffer, bytes: Buffer): Buffer {
  return asBuffer(ctr(key, iv).encrypt(bytes));
}

export function sealGcm(key: Buffer, nonce: Buffer, plaintext: Buffer, associated: Buffer): Buffer {
  return asBuffer(gcm(key, nonce, associated).encrypt(plaintext));
}

export function openGcm(key: Buffer, nonce: Buffer, sealed: Buffer, associated: Buffer): Buffer {
  return asBuffer(gcm(key, nonce, associated).decrypt(sealed));
}
