import { createHash } from 'node:crypto';
import { type ByteSource, hex } from '../../base/bytes.ts';
import { isRefusal } from '../../base/refusal.ts';
import type { Vaults } from '../../client/vaults/vaults.ts';
import { ADDRESS_BYTES, type Hasher } from '../../formats/swarm/chunk.ts';
import { referenceOf } from '../../formats/swarm/splitter.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import type { FileContent } from './local-content.ts';
import type { Terms } from './object-sender.ts';

// Whether the current version of a key is already what a `put` would store.

export function meetsTerms(stored: ObjectReport, terms: Terms, metadata: Record<string, string>): boolean {
  const { encrypt, redundancy = 0, until, mode, hold, contentType } = terms;
  const isEncrypted = (stored.reference?.length ?? 0) > 2 * ADDRESS_BYTES;
  return (
    stored.metadata.mode === metadata.mode &&
    (!encrypt || isEncrypted) &&
    stored.redundancyLevel >= redundancy &&
    (!hold || stored.legalHold) &&
    (!until || (stored.retainUntil !== null && new Date(stored.retainUntil) >= until)) &&
    (mode !== 'compliance' || stored.mode === 'compliance') &&
    (!contentType || stored.contentType === contentType)
  );
}

/** Only a plain object of one part has a reference that follows from its bytes. Any other is read. */
export async function hasSameBytes(
  stored: ObjectReport,
  { data }: FileContent,
  { vaults, hasher }: { vaults: Vaults; hasher: Hasher },
): Promise<boolean> {
  const local = (): ByteSource => (Buffer.isBuffer(data) ? [data] : data());
  if (stored.reference?.length === 2 * ADDRESS_BYTES)
    return hex(await referenceOf(local(), hasher, stored.redundancyLevel)) === stored.reference;
  try {
    const theirs = await digestOf((await vaults.openListed(stored)).read());
    return theirs === (await digestOf(local()));
  } catch (error) {
    // What cannot be read any more is stored again.
    if (isRefusal(error, 'not_found', 'chunk_damaged', 'erased')) return false;
    throw error;
  }
}

async function digestOf(source: ByteSource): Promise<string> {
  const hash = createHash('sha256');
  for await (const piece of source) hash.update(piece);
  return hash.digest('hex');
}
