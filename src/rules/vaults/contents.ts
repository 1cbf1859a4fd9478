import { quote, Refusal } from '../../base/refusal.ts';
import { formatSize } from '../../base/text/quantities.ts';
import type { Value } from '../../codec/codec.ts';
import { bytes, hash32, oneOf, uint } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import type { Part, VaultEvent } from '../../events/vaults.ts';
import { versionId } from '../../events/vaults.ts';
import { areDistinct } from '../../formats/swarm/chunk.ts';
import { isVaultUploadId } from '../../formats/swarm/stamp.ts';
import { ruleBroken } from '../ledger/state.ts';
import type { Tenant, Vault } from '../ledger/vaults/directory.ts';
import { checkUploadEnd } from '../stamps/uploads.ts';

// How a vault comes to hold a file's chunks, and what a tenant may store.

/** An upload is `kept` for as long as a version or a part names it, and `released` after that. */
export const contentRecord = struct({
  vaultId: uint,
  owner: uint,
  status: oneOf('open', 'kept', 'abandoned', 'released'),
  node: hash32,
  openedAt: uint,
  /** While it is open, the bytes that are set aside for it. */
  size: uint,
  reference: optional(hash32),
  /** With it, a node can walk an encrypted file to mend it. */
  wrappedKey: optional(bytes(40)),
  /** How many versions and parts name it. */
  versions: uint,
  /** The version whose removal released it, unless it is erased. A download of that version may still need it. */
  releasedBy: optional(versionId),
  /** How many events list its chunks. */
  pages: uint,
  /** How many addresses they list. */
  chunks: uint,
});

/** A tenant's bytes in versions and parts, and those that are set aside for its open uploads. */
export const ownerUsageRecord = struct({ stored: uint, pending: uint });

export type VaultContent = Value<typeof contentRecord>;
export type OwnerUsage = Value<typeof ownerUsageRecord>;

/**
 * What the upload is to the nodes that have its chunks. While a version that has gone is still being read, its
 * uploads count as open, so the nodes leave them as they are and ask again.
 */
export function uploadStatusOf(
  { status, releasedBy }: VaultContent,
  isBeingRead = (_versionId: Buffer): boolean => false,
): 'open' | 'completed' | 'abandoned' {
  if (releasedBy && isBeingRead(releasedBy)) return 'open';
  return status === 'open' ? 'open' : status === 'kept' ? 'completed' : 'abandoned';
}

export function checkContentStart(
  { uploadId, addresses }: VaultEvent<'ContentOpened'>,
  existing: VaultContent | null,
): Refusal | null {
  if (existing || !isVaultUploadId(uploadId))
    return ruleBroken('the upload id is taken, or is no id of a vault');
  return areDistinct(addresses) ? null : ruleBroken('an upload lists each chunk once in an event');
}

export function openContent(content: VaultContent | null): VaultContent | Refusal {
  return content?.status === 'open'
    ? content
    : (checkUploadEnd(content && uploadStatusOf(content)) as Refusal);
}

/**
 * A file of one chunk has the same reference at every redundancy level, and a copy of that chunk only above 0.
 * An upload lists all that it holds, so one without the copy cannot stand for one with it.
 */
export function mayShare(kept: VaultContent, addresses: readonly Buffer[]): boolean {
  return kept.chunks >= addresses.length;
}

/** Whether a copy into one vault can name the uploads of another, so that no byte has to move. */
export function sharesUploads(one: Vault, other: Vault): boolean {
  return one.owner === other.owner && one.shard === other.shard;
}

/** A version or a part names an open upload of its own vault, or a file that its owner keeps in this log. */
export function nameableContent(
  vault: Vault,
  part: Part,
  content: VaultContent | null,
): VaultContent | Refusal {
  if (content?.owner !== vault.owner || (content.status === 'open' && content.vaultId !== vault.id))
    return ruleBroken('the upload is not one of this vault');
  if (content.status === 'released')
    return new Refusal(
      'content_released',
      'The same content was removed from the vault during this upload. Send it again.',
    );
  if (content.status !== 'kept') return openContent(content);
  return content.reference?.equals(part.reference) && content.size === part.size
    ? content
    : ruleBroken('the upload is of another file');
}

/** `used` is all that the tenant has without the `added` bytes. What adds nothing always fits. */
export function checkQuota(tenant: Tenant | null, used: number, added: number): Refusal | null {
  if (!tenant || tenant.quota === null || added <= 0 || used + added <= tenant.quota) return null;
  const figures = `it has ${formatSize(used)} of its ${formatSize(tenant.quota)}, and this adds at least ${formatSize(added)}`;
  const remedy =
    'Remove versions or erase messages that are not needed, or have the quota raised with "skep tenant update".';
  return new Refusal(
    'quota_exceeded',
    `The quota of the tenant ${quote(tenant.name)} is exceeded: ${figures}. ${remedy}`,
  );
}
