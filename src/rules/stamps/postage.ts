import { hex, hex0x } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { isSignedBy, SIGNATURE_BYTES } from '../../formats/keys/identity.ts';
import { DEPTH_MAX } from '../../formats/swarm/capacity.ts';
import { ADDRESS_BYTES } from '../../formats/swarm/chunk.ts';
import {
  bucketCapacity,
  bucketOf,
  isVaultBatch,
  NO_UPLOAD,
  PIN_BATCH,
  type Postage,
  postageDigest,
  shardOfVaultBatch,
  stampedAddressOf,
} from '../../formats/swarm/stamp.ts';
import { type Batch, type Cluster, ruleBroken } from '../ledger/state.ts';

export function batchNotFound(batchId: Buffer): Refusal {
  return new Refusal(
    'batch_not_found',
    `Batch not found: ${hex(batchId)}. See "skep batch list", or buy one.`,
  );
}

/** The batch under which pins or a shard's vaults hold chunks. Null for any other id. */
export function lastingBatch(
  id: Buffer,
  { wallet, stampShards }: Cluster,
  rulesVersion: number,
): Batch | null {
  const isVaults = rulesVersion >= 2 && isVaultBatch(id) && shardOfVaultBatch(id) < stampShards;
  if (!isVaults && !id.equals(PIN_BATCH)) return null;
  const depths = [{ index: 0, depth: DEPTH_MAX }];
  return {
    id,
    owner: wallet,
    immutable: true,
    label: '',
    amountPerChunk: 0n,
    normalisedBalance: 0n,
    startBlock: 0,
    depths,
    depth: DEPTH_MAX,
    expiredAt: null,
    expired: false,
  };
}

export function liveBatch(batchId: Buffer, batch: Batch | null): Batch | Refusal {
  if (!batch) return batchNotFound(batchId);
  return batch.expired ? batchExpired(batchId) : batch;
}

export function batchExpired(batchId: Buffer): Refusal {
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

/** Returns the batch of a stamp that its owner made elsewhere, if the stamp is good. */
export function claimableBatch(postage: Postage, found: Batch | null): Batch | Refusal {
  const batch = liveBatch(postage.batchId, found);
  if (batch instanceof Refusal) return batch;
  return postage.form === 'bee'
    ? (checkPostage(postage, batch) ?? batch)
    : ruleBroken('only a Bee stamp is claimed');
}

/** The checks that a run and a Bee stamp both get: batch alive, bucket, index in range, owner. */
export function checkPostage(postage: Postage, found: Batch | null): Refusal | null {
  const batch = liveBatch(postage.batchId, found);
  if (batch instanceof Refusal) return batch;
  const { form, uploadId, signature } = postage;
  const isForOwnerChunk = form === 'bee' && signature.length === SIGNATURE_BYTES + ADDRESS_BYTES;
  if (isForOwnerChunk && !batch.immutable) {
    // The chunk that it wraps has other replicas than the rest of its bucket, who would never hear of an overwrite.
    return new Refusal(
      'not_built',
      "An owner's own stamp pays for a single-owner chunk only from an immutable batch. Use one.",
    );
  }
  const slots = isForOwnerChunk
    ? postage.slots.map((slot) => ({ ...slot, address: stampedAddressOf(signature, slot.address) }))
    : postage.slots;
  if (slots.length === 0 || (form === 'bee' && (slots.length > 1 || !uploadId.equals(NO_UPLOAD)))) {
    return ruleBroken('a run has at least one slot, and a Bee stamp one slot and no upload');
  }
  if (form === 'bee' && isVaultBatch(batch.id)) return ruleBroken("a vault's chunks come in runs");
  const capacity = isVaultBatch(batch.id) ? Number.POSITIVE_INFINITY : bucketCapacity(batch.depth);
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
  if (
    isSignedBy(
      batch.owner,
      postageDigest({ ...postage, slots }),
      isForOwnerChunk ? signature.subarray(0, SIGNATURE_BYTES) : signature,
    )
  )
    return null;
  const problem = `Owner mismatch: the stamp for this chunk is not signed by ${hex0x(batch.owner)}`;
  return new Refusal('owner_mismatch', `${problem}, who owns the batch. Sign it with that key.`);
}
