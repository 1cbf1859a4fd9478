import { Refusal } from '../../base/refusal.ts';
import { decode, encode, hash32, uint } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import type { Identity } from '../keys/key-pairs.ts';
import { verifySignature } from '../keys/key-types.ts';
import { anySignature, keyType, streamId, userId } from './message.ts';

/** A signed request to read one stream. Whoever has it can use it, so it is short-lived. */
const readerPass = struct({ keyType, userId, expiresAt: uint, signature: anySignature });

export const PASS_LIFE_MS_MAX = 15 * 60_000;

const signedPart = struct({ genesis: hash32, streamId, expiresAt: uint });

function passPayload(genesis: Buffer, streamId: string, expiresAt: number): Buffer {
  return Buffer.concat([Buffer.from('skep read 1\n'), encode(signedPart, { genesis, streamId, expiresAt })]);
}

/** As the header `Skep-Reader` has it. */
export function signReaderPass(
  genesis: Buffer,
  streamId: string,
  expiresAt: number,
  identity: Identity,
): string {
  const signature = identity.sign(passPayload(genesis, streamId, expiresAt));
  const pass = encode(readerPass, {
    keyType: identity.keyType,
    userId: identity.publicKey,
    expiresAt,
    signature,
  });
  // The Buffer of a browser's bundle knows no base64url.
  return pass.toString('base64').replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
}

/** The user id that signed the pass. */
export function readerOf(pass: string, genesis: Buffer, streamId: string, now: number): Buffer {
  const { keyType, userId, expiresAt, signature } = decode(
    readerPass,
    Buffer.from(pass, 'base64url'),
    'reader',
  );
  if (expiresAt < now || expiresAt > now + PASS_LIFE_MS_MAX) {
    throw new Refusal(
      'unauthorized',
      `A signed read must expire within 15 minutes of the cluster's time, ${now}. Sign it again.`,
    );
  }
  if (verifySignature(keyType, userId, passPayload(genesis, streamId, expiresAt), signature)) return userId;
  throw new Refusal('unauthorized', 'The signed read is not for this stream and cluster. Sign it again.');
}
