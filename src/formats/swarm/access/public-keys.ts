import { tryParseHex } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { quote, Refusal } from '../../../base/refusal.ts';
import { uncompressedKey } from '../../keys/identity.ts';

/** Keys are held uncompressed, as a grantee list stores them, so that equal keys have equal bytes. */
export const PUBLIC_KEY_BYTES = 65;

/** Takes a compressed or an uncompressed key in hex. bee-js prints the latter without its first byte. */
export function parsePublicKey(text: string, what: string): Buffer {
  const bytes = tryParseHex(text);
  const isBare = bytes?.length === PUBLIC_KEY_BYTES - 1;
  const key = bytes && uncompressedKey(isBare ? Buffer.concat([Buffer.of(4), bytes]) : bytes);
  if (key) return key;
  // Text of this length may be a private key that was given by mistake, and must not reach a log.
  const shown = bytes?.length === 32 ? 'of 32 bytes' : quote(text);
  throw new Refusal(
    'malformed',
    `Invalid ${what} ${shown}: give a secp256k1 public key as 66 hexadecimal digits, like ${what === 'recipient' ? 'pssPublicKey' : 'publicKey'} in /addresses.`,
  );
}

/** The 33-byte form of an uncompressed key, which is how Bee shows one. */
export function compressedKey(publicKey: Buffer): Buffer {
  const parity = at(publicKey, PUBLIC_KEY_BYTES - 1) & 1;
  return Buffer.concat([Buffer.of(2 + parity), publicKey.subarray(1, 33)]);
}
