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

export function checkFileErasure(
  { size, reason }: StampEvent<'FileErased'>,
  stored: { size: number } | null,
): Refusal | null {
  return (
    checkErasureReason(reason) ??
    (stored?.size === size ? null : ruleBroken('the batch has no such file to erase'))
  );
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
