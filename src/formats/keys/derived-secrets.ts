import { type Cipher, createCipheriv, createDecipheriv, type Decipher } from 'node:crypto';
import { hex, randomBytes } from '../../base/bytes.ts';
import { SigningKey } from './identity.ts';

// Secrets that follow from the cluster key. Every node can work them out, so none stands in a log.

const BASE32 = 'ABCDEFGHIJKLMNOPQRSTUVWXYZ234567';
const TOKEN = /^skep_(SK\w{18})_([0-9a-f]{40})$/;

/** The key of the account that pays for a tenant's batches and owns its streams. */
export function tenantKeyOf(wallet: SigningKey, tenant: string): SigningKey {
  return new SigningKey(wallet.derive(`tenant ${tenant}`));
}

/** The key that publishes under access control, and that others grant access to. Null means the cluster's own. */
export function publisherKeyOf(wallet: SigningKey, tenant: string | null): SigningKey {
  return keyFor('publisher key', wallet, tenant);
}

/** The key that PSS messages are encrypted to. Null means the cluster's own. */
export function pssKeyOf(wallet: SigningKey, tenant: string | null): SigningKey {
  return keyFor('pss key', wallet, tenant);
}

function keyFor(use: string, wallet: SigningKey, tenant: string | null): SigningKey {
  return new SigningKey(wallet.derive(tenant === null ? use : `${use} of tenant ${tenant}`));
}

export function newAccessKeyId(): string {
  return accessKeyIdOf(randomBytes(18));
}

/** The id of the operator's n-th key for `skep s3-env`, so that every node gives out the same one. */
export function standingKeyIdOf(wallet: SigningKey, number: number): string {
  return accessKeyIdOf(wallet.derive(`s3-env key ${number}`).subarray(0, 18));
}

function accessKeyIdOf(bytes: Buffer): string {
  return `SK${[...bytes].map((byte) => BASE32[byte % BASE32.length]).join('')}`;
}

export function secretOf(
  wallet: SigningKey,
  genesis: Buffer,
  { accessKeyId, generation }: { accessKeyId: string; generation: number },
): string {
  return hex(wallet.derive(`access key ${hex(genesis)} ${accessKeyId} ${generation}`).subarray(0, 20));
}

/** A bearer token, which holds both halves of an access key. */
export function tokenOf(accessKeyId: string, secret: string): string {
  return `skep_${accessKeyId}_${secret}`;
}

/** Null for a token of another kind. One that is cut short has empty halves, and so fits no key. */
export function parseToken(token: string): { accessKeyId: string; secret: string } | null {
  const [, accessKeyId = '', secret = ''] = TOKEN.exec(token) ?? [];
  return /^skep_SK/i.test(token) ? { accessKeyId, secret } : null;
}

/** An encrypted object's key, wrapped with AES as RFC 3394 has it. */
export function wrapObjectKey(wallet: SigningKey, key: Buffer): Buffer {
  return applyWrap(createCipheriv, wallet, key);
}

export function unwrapObjectKey(wallet: SigningKey, wrapped: Buffer): Buffer {
  return applyWrap(createDecipheriv, wallet, wrapped);
}

function applyWrap(
  create: (algorithm: string, key: Buffer, iv: Buffer) => Cipher | Decipher,
  wallet: SigningKey,
  input: Buffer,
): Buffer {
  const cipher = create('id-aes256-wrap', wallet.derive('object keys'), Buffer.alloc(8, 0xa6));
  return Buffer.concat([cipher.update(input), cipher.final()]);
}
