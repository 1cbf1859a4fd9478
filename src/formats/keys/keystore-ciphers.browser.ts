import { ctr } from '@noble/ciphers/aes.js';
import { pbkdf2 } from '@noble/hashes/pbkdf2.js';
import { scrypt } from '@noble/hashes/scrypt.js';
import { sha256 } from '@noble/hashes/sha2.js';
import { asBuffer } from '../../base/bytes.ts';

// A browser's own cryptography has no scrypt, and answers only with promises.

export function scryptKey(
  secret: string,
  salt: Buffer,
  costs: { N: number; r: number; p: number; maxmem: number },
): Buffer {
  return asBuffer(scrypt(secret, salt, { ...costs, dkLen: 32 }));
}

export function pbkdf2Key(secret: string, salt: Buffer, rounds: number): Buffer {
  return asBuffer(pbkdf2(sha256, secret, salt, { c: rounds, dkLen: 32 }));
}

export function aesCounterMode(key: Buffer, iv: Buffer, bytes: Buffer): Buffer {
  return asBuffer(ctr(key, iv).encrypt(bytes));
}
