import { readUint64, writeUint64 } from '../../base/bytes.ts';
import type { Checkpoint, NoteKey, NoteSignature, SignedCheckpoint } from './signed-note.ts';
import { isSignatureOf, KEY_KINDS, keyIdOf, signaturesBy, textOf } from './signed-note.ts';

// An outside witness's signature on a checkpoint, as C2SP's tlog-cosignature specifies it.

const TIME_BYTES = 8;
/** The last second that a date can show. */
const SECONDS_MAX = 8.64e12;

/** How far an outside party's clock may be ahead of the one that judges its answer. */
export const OUTSIDE_CLOCK_LEAD_MS_MAX = 5 * 60_000;

/** `seconds` is the witness's time, since 1970. */
export type Cosignature = { name: string; publicKey: Buffer; seconds: number; signature: Buffer };

export function isCosignatureOn(
  checkpoint: Checkpoint,
  { publicKey, seconds, signature }: Cosignature,
): boolean {
  return isSignatureOf(publicKey, `cosignature/v1\ntime ${seconds}\n${textOf(checkpoint)}`, signature);
}

/** The witness's cosignature among the checkpoint's lines. Null if there is none, or if it is false. */
export function cosignatureBy(key: NoteKey, checkpoint: SignedCheckpoint): Cosignature | null {
  const [bytes] = signaturesBy(key, checkpoint.signatures);
  if (!bytes || bytes.length < TIME_BYTES) return null;
  const seconds = Number(readUint64(bytes, 0));
  const cosignature = {
    name: key.name,
    publicKey: key.publicKey,
    seconds,
    signature: bytes.subarray(TIME_BYTES),
  };
  return seconds > 0 && seconds <= SECONDS_MAX && isCosignatureOn(checkpoint, cosignature)
    ? cosignature
    : null;
}

export function lineOfCosignature({ name, publicKey, seconds, signature }: Cosignature): NoteSignature {
  const time = Buffer.alloc(TIME_BYTES);
  writeUint64(time, BigInt(seconds), 0);
  return {
    name,
    bytes: Buffer.concat([keyIdOf({ name, kind: KEY_KINDS.cosigning, publicKey }), time, signature]),
  };
}
