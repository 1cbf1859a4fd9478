import { at } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import { signature, uintUpTo, type Value } from '../codec/codec.ts';
import { struct } from '../codec/composite.ts';
import { columns, table } from '../codec/table.ts';
import { isSignedBy } from '../formats/keys/identity.ts';
import { leafHash, proveLeaves, rootOfLeaves } from '../formats/transparency/merkle.ts';
import {
  ENTRY_EVENTS_MAX,
  type EntryHeader,
  encodedHeader,
  hashes,
  headerOf,
  type SignedEntry,
} from './entry.ts';

/** Shows that some events stand in a signed entry, and discloses none of its others. */
export const entryExcerpt = struct({
  header: encodedHeader,
  signature,
  eventCount: uintUpTo(ENTRY_EVENTS_MAX),
  /** The leaf hash of each event that is shown. */
  leaves: table({ index: columns.uint16, hash: columns.hash32 }, ENTRY_EVENTS_MAX),
  hashes,
});
export type EntryExcerpt = Value<typeof entryExcerpt>;

export function excerptOf(
  { header, signature }: SignedEntry,
  leafHashes: Buffer[],
  indexes: number[],
): EntryExcerpt {
  const leaves = indexes.map((index) => ({ index, hash: at(leafHashes, index) }));
  return {
    header,
    signature,
    eventCount: leafHashes.length,
    leaves,
    hashes: proveLeaves(leafHashes, indexes),
  };
}

/** Throws unless the header's signer signed these leaves. Whether that is a member is still open. */
export function openExcerpt({
  header: encoded,
  signature,
  eventCount,
  leaves,
  hashes,
}: EntryExcerpt): EntryHeader {
  const header = headerOf({ header: encoded });
  if (!isSignedBy(header.signer, leafHash(encoded), signature))
    throw badProof('the entry is not signed by its signer');
  if (!rootOfLeaves(eventCount, leaves, hashes)?.equals(header.eventsRoot))
    throw badProof('the events are not in the entry');
  return header;
}

export function badProof(problem: string): Refusal {
  return new Refusal('bad_proof', `The proof does not hold: ${problem}.`);
}
