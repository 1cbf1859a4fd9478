import { keccak256 } from '../../../base/bytes.ts';
import type { SigningKey } from '../../keys/identity.ts';
import { portableCipher } from '../encryption.ts';

/** What a publisher and one grantee share. The first key finds their row in a table, and the second opens it. */
export type Session = { lookupKey: Buffer; wrappingKey: Buffer };

/** Bee hashes the ECDH coordinate as a number, so the leading zeros of one in 256 must go. */
export function sharedSecret(own: SigningKey, other: Buffer): Buffer {
  const x = own.sharedX(other);
  return x.subarray(x.findIndex((byte) => byte !== 0));
}

/** Both parties get the same session, each from its own secret and the other's public key. */
export function sessionBetween(own: SigningKey, other: Buffer): Session {
  const secret = sharedSecret(own, other);
  return { lookupKey: keccak256(secret, Buffer.of(0)), wrappingKey: keccak256(secret, Buffer.of(1)) };
}

/** The chunk cipher without padding. It is its own inverse, and nothing in its output shows a wrong key. */
export function crypt(bytes: Buffer, key: Buffer): Buffer {
  const output = Buffer.alloc(bytes.length);
  portableCipher(key, 0, bytes, output);
  return output;
}
