import { hex, hex0x } from '../formats/bytes.ts';
import { isSignedBy } from '../formats/identity.ts';
import { bucketCapacity, bucketOf, NO_UPLOAD, type Postage, postageDigest } from '../formats/stamp.ts';
import { Refusal } from '../refusal.ts';
import { type Batch, ruleBroken } from './state.ts';

export function batchNotFound(batchId: Buffer): Refusal {
  return new Refusal(
    'batch_not_found',
    `Batch not found: ${hex(batchId)}. See "skep batch list", or buy one.`,
  );
}

export function liveBatch(batchId: Buffer, batch: Batch | null): Batch | Refusal {
  if (!batch) return batchNotFound(batchId);
  if (!batch.expired) return batch;
  return new Refusal('batch_not_usable', `Batch not usable: ${hex(batchId)} has expired. Buy a new one.`);
}

/** The cluster issues stamps only for its own wallet's batches. */
export function issuableBatch(batchId: Buffer, batch: Batch | null, wallet: Buffer): Batch | Refusal {
  const live = liveBatch(batchId, batch);
  if (live instanceof Refusal || live.owner.equals(wallet)) return live;
  const problem = `Batch not usable: ${hex(batchId)} belongs to ${hex0x(live.owner)}.`;
  return new Refusal(
    'batch_not_usable',
    `${problem} Send stamps that its owner signed, in swarm-postage-stamp.`,
  );
}

/** The checks that a run and a Bee stamp both get: batch alive, bucket, index in range, owner. */
export function checkPostage(postage: Postage, found: Batch | null): Refusal | null {
  const batch = liveBatch(postage.batchId, found);
  if (batch instanceof Refusal) return batch;
  const { form, slots, uploadId, signature } = postage;
  if (slots.length === 0 || (form === 'bee' && (slots.length > 1 || !uploadId.equals(NO_UPLOAD)))) {
    return ruleBroken('a run has at least one slot, and a Bee stamp one slot and no upload');
  }
  const capacity = bucketCapacity(batch.depth);
  for (const { address, bucket, position } of slots) {
    if (bucket !== bucketOf(address)) {
      const problem = `Bucket mismatch: chunk ${hex(address)} lies in bucket ${bucketOf(address)}, not ${bucket}.`;
      return new Refusal('bucket_mismatch', `${problem} Use the stamp that was made for this chunk.`);
    }
    if (position >= capacity) {
      const range = `a bucket of this batch has the positions 0 to ${capacity - 1}`;
      return new Refusal('invalid_index', `Invalid index ${position}: ${range}. Use a deeper batch.`);
    }
  }
  if (isSignedBy(batch.owner, postageDigest(postage), signature)) return null;
  const problem = `Owner mismatch: the stamp for this chunk is not signed by ${hex0x(batch.owner)}`;
  return new Refusal('owner_mismatch', `${problem}, who owns the batch. Sign it with that key.`);
}
