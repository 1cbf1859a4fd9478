import { quote, Refusal } from '../../base/refusal.ts';
import type { Issuers, LogServers } from '../../cluster/log-servers.ts';
import type { NodeRunner } from '../../cluster/logs.ts';
import type { ReplyOf, RequestOf } from '../../cluster/protocol/endpoint.ts';
import type { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { ERASURES, VAULT_UPLOADS } from '../../cluster/protocol/vaults.ts';
import { progressDigest } from '../../events/localstore.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { isSignedBy } from '../../formats/keys/identity.ts';
import { isVaultBatch, NO_UPLOAD, shardOfVaultBatch } from '../../formats/swarm/stamp.ts';
import { localKeys, readUploadStatus } from '../../projections/localstore/rows.ts';
import { hasErasures } from '../../rules/ledger/logs.ts';
import { settlementOf } from '../../rules/localstore/stamp-references.ts';
import { batchNotFound } from '../../rules/stamps/postage.ts';

// The steps that free paid chunks on another log's word. The validator reads that word itself.

export type ReleaseCommandDeps = {
  nodeRunner: NodeRunner;
  nodeKey: SigningKey;
  issuers: Pick<Issuers, 'askVaults'>;
  servers: Pick<LogServers, 'ask'>;
};

const SETTLEMENT_BYTES = 64;

/**
 * Nothing else drops what a vault holds. The validator asks the vaults log itself, whose rules have judged the
 * locks, so no request can make it free a version that is still there.
 */
export async function settleVaultUploads(
  { nodeRunner, issuers }: ReleaseCommandDeps,
  { batchId, uploadIds }: RequestOf<typeof VALIDATOR.settle>,
): Promise<ReplyOf<typeof VALIDATOR.settle>['statuses']> {
  if (!isVaultBatch(batchId)) throw batchNotFound(batchId);
  const { statuses } = await issuers.askVaults(VAULT_UPLOADS.statuses, {
    shard: shardOfVaultBatch(batchId),
    uploadIds,
  });
  const room = { events: uploadIds.length, bytes: uploadIds.length * SETTLEMENT_BYTES };
  return nodeRunner.submitMany(room, async ({ space: { source } }, record) => {
    await source.getMany(
      uploadIds.flatMap((id) => [localKeys.uploadStatus(batchId, id), localKeys.openUpload(batchId, id)]),
    );
    const settled: ReplyOf<typeof VALIDATOR.settle>['statuses'] = [];
    for (const [index, uploadId] of uploadIds.entries()) {
      const type = settlementOf(await readUploadStatus(source, batchId, uploadId), statuses[index] ?? null);
      if (type) await record({ type, batchId, uploadId });
      settled.push(await readUploadStatus(source, batchId, uploadId));
    }
    return settled;
  });
}

/** The erasure in that log is what allows this. False if it has no such page. */
export async function erasePage(
  { nodeRunner, servers }: ReleaseCommandDeps,
  request: RequestOf<typeof VALIDATOR.erase>,
): Promise<boolean> {
  if (!hasErasures(request.log))
    throw new Refusal('not_found', `${quote(request.log)} is no stamps log and no vaults log.`);
  const { batchId, uploadId, through, addresses } = await servers.ask(request.log, ERASURES.page, request);
  const stamps = uploadId.equals(NO_UPLOAD) ? { batchId, through } : null;
  if (addresses) await nodeRunner.submit(() => ({ type: 'ChunksErased', addresses, stamps }));
  return addresses !== null;
}

export async function recordProgress(
  { nodeRunner, nodeKey }: ReleaseCommandDeps,
  { event, signature }: RequestOf<typeof VALIDATOR.progress>,
): Promise<void> {
  if (!isSignedBy(nodeKey.address, progressDigest(event), signature))
    throw new Refusal('not_permitted', "Only this node's own collector can say how far it has come.");
  await nodeRunner.submit(() => event);
}
