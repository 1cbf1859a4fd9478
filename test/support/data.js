import { createCipheriv, createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { keccak_256 } from '@noble/hashes/sha3.js';

/** The same random-looking bytes for the same seed. */
export function seededBytes(length, seed) {
  const key = createHash('sha256').update(String(seed)).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** Byte i is i % 255, as in Bee's test files. */
export function patternBytes(length) {
  return Buffer.alloc(length, Buffer.from(Array.from({ length: 255 }, (_, byte) => byte)));
}

export const hex = (bytes) => Buffer.from(bytes).toString('hex');
export const unhex = (text) => Buffer.from(text.replace(/^0x/, ''), 'hex');
export const digestOf = (bytes) => createHash('sha256').update(bytes).digest('hex');

export function spanBytes(span) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(span));
  return bytes;
}

/** A chunk's address straight from its definition, as the oracle for the hashers. */
export function plainAddress(span, payload) {
  const root = (bytes) => {
    if (bytes.length === 32) return bytes;
    return keccak_256(
      Buffer.concat([root(bytes.subarray(0, bytes.length / 2)), root(bytes.subarray(bytes.length / 2))]),
    );
  };
  return Buffer.from(keccak_256(Buffer.concat([spanBytes(span), root(Buffer.concat([payload], 4096))])));
}

/** Disk blocks in use, which holes do not count towards. */
export function diskUse(folder) {
  return readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).blocks * 512, 0);
}

/** A public vector file from SKEP_VECTORS_DIR, or null without it. */
export function publicVectors(name) {
  const path = join(process.env.SKEP_VECTORS_DIR ?? '', name);
  return process.env.SKEP_VECTORS_DIR && existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : null;
}

/** The reason of the refusal that a promise ends in. */
export const reasonOf = (promise) =>
  promise.then(
    () => 'accepted',
    (error) => error.reason ?? Promise.reject(error),
  );

/** Seeded choices: `below(n)` is a whole number under n, and `of(items)` one of them. */
export function dice(seed) {
  const stream = createCipheriv(
    'aes-256-ctr',
    createHash('sha256')
      .update(`${seed} ${process.env.SKEP_TEST_SEED ?? 1}`)
      .digest(),
    Buffer.alloc(16),
  );
  const below = (bound) => stream.update(Buffer.alloc(6)).readUIntBE(0, 6) % bound;
  return { below, of: (items) => items[below(items.length)] };
}

export const hex0x = (bytes) => `0x${hex(bytes)}`;

/** Seeded damage: a flipped bit, a changed, dropped or added byte, or a cut end. Each differs from the original. */
export function* mutations(original, count, seed) {
  const random = dice(seed);
  for (let made = 0; made < count; ) {
    const offset = random.below(original.length);
    const [before, byte, after] = [
      original.subarray(0, offset),
      original[offset],
      original.subarray(offset + 1),
    ];
    const middle = random.of([
      [byte ^ (1 << random.below(8))],
      [random.below(256)],
      [],
      [random.below(256), byte],
      null,
    ]);
    const mutated = middle ? Buffer.concat([before, Buffer.from(middle), after]) : before;
    if (mutated.equals(original)) continue;
    made++;
    yield mutated;
  }
}
