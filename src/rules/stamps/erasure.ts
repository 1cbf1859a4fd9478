import { Refusal } from '../../base/refusal.ts';
import type { StampEvent } from '../../events/stamps.ts';
import type { Batch } from '../ledger/state.ts';
import { ruleBroken } from '../ledger/state.ts';
import { batchNotFound } from './postage.ts';

// Erasing a file that was stored by its reference.

export function checkErasureReason(reason: string): Refusal | null {
  return reason === ''
    ? new Refusal('malformed', 'An erasure needs a reason, which stays on record. Give one.')
    : null;
}

/** Also a batch that has expired, since its chunks may still be cache. Pins and vaults have no such batch. */
export function erasableBatch(batchId: Buffer, batch: Batch | null): Batch | Refusal {
  return batch ?? batchNotFound(batchId);
}

const noSuchFile = (): Refusal => ruleBroken('the batch has no such file to erase');

export function checkErasureStart(
  { reason }: StampEvent<'ErasureBegun'>,
  stored: { size: number } | null,
): Refusal | null {
  return checkErasureReason(reason) ?? (stored ? null : noSuchFile());
}

/**
 * An erasure destroys the tree that it goes by. So a second run takes the first one's word for what was
 * missing, unless the file has been stored again and is whole.
 */
export function branchesStillMissing(found: number, atFirst: number | null): number {
  return found === 0 ? 0 : (atFirst ?? found);
}

/** `branchesMissing` is null if no erasure of the file has begun. */
export function checkFileErasure(
  { size, reason }: StampEvent<'FileErased'>,
  stored: { size: number } | null,
  branchesMissing: number | null,
): Refusal | null {
  if (stored?.size !== size) return noSuchFile();
  if (branchesMissing !== 0) return ruleBroken('a file counts as erased only if all its chunks were found');
  return checkErasureReason(reason);
}

/**
 * Files of one batch share the stamp of a chunk that they have in common. So an upload that was under way
 * during an erasure may have counted on a chunk that is gone.
 */
export function checkNoErasureSince(seen: number | null, erasures: number): Refusal | null {
  if (seen === null || seen === erasures) return null;
  return batchBusy();
}

export function batchBusy(): Refusal {
  return new Refusal(
    'unavailable',
    'A file of this batch was being erased during the upload, which may have shared chunks with it. Send it again.',
  );
}

/** `marked` is how many of the log's entries the eraser has searched for files that share the chunks. */
export function checkMarked(marked: number, lastCompletion: number | null): Refusal | null {
  if (lastCompletion === null || lastCompletion < marked) return null;
  return new Refusal('precondition_failed', 'More files were stored in the batch meanwhile. Try again.');
}
