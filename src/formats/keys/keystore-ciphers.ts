import { createCipheriv, pbkdf2Sync, scryptSync } from 'node:crypto';

export function scryptKey(
  secret: string,
  salt: Buffer,
  costs: { N: number; r: number; p: number; maxmem: number },
): Buffer {
  return scryptSync(secret, salt, 32, costs);
}

export function pbkdf2Key(secret: string, salt: Buffer, rounds: number): Buffer {
  return pbkdf2Sync(secret, salt, rounds, 32, 'sha256');
}

export function aesCounterMode(key: Buffer, iv: Buffer, bytes: Buffer): Buffer {
  return createCipheriv('aes-128-ctr', key, iv).update(bytes);
}
