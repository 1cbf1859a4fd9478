import { sha256 } from '../base/bytes.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import type { Struct } from '../codec/codec.ts';
import { encode, hash32, signature, uint } from '../codec/codec.ts';
import { RlpReader, writeRlp } from '../codec/rlp.ts';
import type { SigningKey } from '../formats/keys/identity.ts';
import { recoverSigner } from '../formats/keys/identity.ts';
import { leafHash, merkleRoot } from '../formats/transparency/merkle.ts';
import type { EntryHeader, SignedEntry } from './entry.ts';
import { withEvents } from './entry.ts';

// An event is a leaf of its entry's Merkle root. So an erased one can give way to a blank that has its hash, and
// the entry keeps its signature and its place in every tree.

/** No event has this tag. */
export const BLANK_TAG = 0;

/**
 * `hash` is the event's leaf hash, and `erasedAt` the position in the log of the entry that erased it. The member that
 * makes a blank signs it, and so answers for it. One more field follows: the RLP of what replay needs of the event.
 */
export const blankFields = { hash: hash32, erasedAt: uint, signature };
export type Blank = Struct<typeof blankFields> & { digest: Buffer };

/** Whether this key is, or ever was, allowed to blank the log's events. */
export type MayBlank = (signer: Buffer) => boolean;

/** An erasure names this, so that it allows one blank and no other. `remains` is in RLP. */
export function digestOfBlank(hash: Buffer, remains: Buffer): Buffer {
  return sha256(hash, remains);
}

export function signBlank(digest: Buffer, erasedAt: number, key: SigningKey): Buffer {
  return key.sign(signedHashOf({ digest, erasedAt }));
}

export function signerOfBlank(blank: Omit<Blank, 'hash'>): Buffer | null {
  return recoverSigner(signedHashOf(blank), blank.signature);
}

function signedHashOf({ digest, erasedAt }: Pick<Blank, 'digest' | 'erasedAt'>): Buffer {
  return sha256(Buffer.from('skep blank 1\n'), digest, encode(uint, erasedAt));
}

/** The tag of an encoded event, without decoding it. All tags are below 128. */
export function tagOfEvent(event: Buffer): number | null {
  const [first = 0] = event;
  const tag = first < 0xc0 ? undefined : event[first <= 0xf7 ? 1 : first - 0xf6];
  return tag === undefined || tag > 0x80 ? null : tag % 0x80;
}

export function encodeBlank(
  { hash, erasedAt, signature }: Struct<typeof blankFields>,
  remains: Buffer,
): Buffer {
  return writeRlp([BLANK_TAG, hash, erasedAt, signature, remains]);
}

/** Null for any other event. */
export function blankIn(event: Buffer): Blank | null {
  if (tagOfEvent(event) !== BLANK_TAG) return null;
  const blank = attempt(() => {
    const items = new RlpReader(event).list();
    uint.read(items);
    const fields = { hash: hash32.read(items), erasedAt: uint.read(items), signature: signature.read(items) };
    return { ...fields, digest: digestOfBlank(fields.hash, items.string()) };
  });
  return blank instanceof Refusal ? null : blank;
}

export function leafOf(event: Buffer): Buffer {
  return blankIn(event)?.hash ?? leafHash(event);
}

/** Whether these are the events that the header names. A blank counts only if a member has signed it. */
export function hasSignedEvents({ events }: SignedEntry, header: EntryHeader, mayBlank?: MayBlank): boolean {
  const leaves = events.map((event) => {
    const blank = mayBlank && blankIn(event);
    const signer = blank && signerOfBlank(blank);
    return signer && mayBlank(signer) ? blank.hash : leafHash(event);
  });
  return merkleRoot(leaves).equals(header.eventsRoot);
}

/** Two copies of an entry may differ in which events are blank. */
export function isSameMessage(one: Buffer | null | undefined, other: Buffer | null | undefined): boolean {
  if (!one || !other || one.equals(other)) return Boolean(one && other);
  const leavesOnly = (bytes: Buffer): Buffer => withEvents(bytes, leafOf);
  return attempt(() => leavesOnly(one).equals(leavesOnly(other))) === true;
}
