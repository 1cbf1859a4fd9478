import { mapKey } from '../../base/bytes.ts';
import { at, collect, groupBy, mapAhead } from '../../base/collections.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { ISSUER, LISTED_MAX, PINS, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { UPLOADS_PER_REQUEST_MAX, VAULT_UPLOADS } from '../../cluster/protocol/vaults.ts';
import { isUploading } from '../../cluster/uploads-under-way.ts';
import type { NodeEvent } from '../../events/localstore.ts';
import { progressDigest } from '../../events/localstore.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { isVaultBatch, PIN_BATCH, vaultBatchOf } from '../../formats/swarm/stamp.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore, UploadKey } from '../../projections/localstore/localstore.ts';
import { shardLogsOf } from '../../projections/log-kinds.ts';
import { settlementOf } from '../../rules/localstore/stamp-references.ts';
import { releasePages } from './stamp-references.ts';

// What becomes of the chunks that uploads have brought. No two of these steps may run at once, or one could
// keep an upload whose removal another has just passed over.

export type SettlementDeps = {
  messenger: Pick<Messenger, 'ask'>;
  ledger: Ledger;
  localstore: Localstore;
  issuers: Issuers;
  peers: Peers;
  nodeKey: SigningKey;
};

/** Uploads that are cleared together share their entries in the node's log. */
const CLEARED_AT_ONCE = 16;

/**
 * Drops the pins that were removed from the n-th on, which `Unpinned` in the stamps log allows. It returns
 * where to go on.
 */
export async function dropRemovedPins(
  { localstore, issuers, messenger }: SettlementDeps,
  from: number,
): Promise<number> {
  if (!(await holdsAnyOf(localstore, PIN_BATCH))) return from;
  for (let next = from; ; ) {
    const { uploadIds } = await issuers.ask(PIN_BATCH, PINS.removed, { from: next });
    for (const uploadId of uploadIds) {
      const pin = { batchId: PIN_BATCH, uploadId };
      if (mayBeKept(await localstore.statusOf(pin)))
        await messenger.ask(VALIDATOR.record, { event: { type: 'UploadDropped', ...pin } });
    }
    next += uploadIds.length;
    if (uploadIds.length < LISTED_MAX) return next;
  }
}

/**
 * Drops the uploads that no version names any more, which their vaults log allows. One that a download still needs
 * stays, and the next round begins with it.
 */
export async function dropReleasedUploads(deps: SettlementDeps): Promise<void> {
  const { ledger, localstore, issuers, messenger } = deps;
  for (const { log, shard } of shardLogsOf(ledger).filter(({ kindName }) => kindName === 'vaults')) {
    const batchId = vaultBatchOf(shard);
    if (!(await holdsAnyOf(localstore, batchId))) continue;
    let finished = await localstore.progressOf('ReleasesFinished', log);
    for (let from = finished; ; ) {
      const { uploadIds: released } = await issuers.askVaults(VAULT_UPLOADS.releases, { shard, from });
      if (released.length === 0) break;
      const statuses = await localstore.statusesOf(batchId, released);
      const uploadIds = released.filter((_, index) => mayBeKept(statuses[index]));
      const settled =
        uploadIds.length > 0 ? (await messenger.ask(VALIDATOR.settle, { batchId, uploadIds })).statuses : [];
      const staying = uploadIds[settled.findIndex(mayBeKept)];
      const done = staying ? released.indexOf(staying) : released.length;
      if (finished === from && done > 0) {
        finished += done;
        await reportProgress(deps, { type: 'ReleasesFinished', log, count: finished });
      }
      from += released.length;
    }
  }
}

/**
 * Keeps what completed uploads brought, and frees what abandoned ones did. The upload's end in its own log
 * allows that, since it can never be acknowledged afterwards.
 */
export async function settleUploads(deps: SettlementDeps, signal: AbortSignal): Promise<void> {
  const { localstore, messenger } = deps;
  const clear = async (upload: UploadKey): Promise<void> => {
    await releasePages(deps, Buffer.concat([upload.batchId, upload.uploadId]), signal);
    if (!signal.aborted)
      await messenger.ask(VALIDATOR.record, { event: { type: 'UploadCleared', ...upload } });
  };
  for (let after: UploadKey | undefined; !signal.aborted; ) {
    const page = await localstore.openUploads(UPLOADS_PER_REQUEST_MAX, after);
    for (const uploads of byUploadBatch(page)) {
      const { batchId } = at(uploads, 0);
      const statuses = isVaultBatch(batchId)
        ? (
            await messenger.ask(VALIDATOR.settle, {
              batchId,
              uploadIds: uploads.map(({ uploadId }) => uploadId),
            })
          ).statuses
        : await collect(mapAhead(uploads, 1, (upload) => settleBatchUpload(deps, upload)));
      await collect(
        mapAhead(
          uploads.filter((_, index) => statuses[index] === 'dropped'),
          CLEARED_AT_ONCE,
          clear,
        ),
      );
    }
    if (page.length < UPLOADS_PER_REQUEST_MAX) return;
    after = page.at(-1);
  }
}

/** Abandons an open upload that nobody runs. The stamps log decides a race with its completion. */
async function settleBatchUpload(
  { localstore, issuers, peers, messenger }: SettlementDeps,
  upload: UploadKey,
): Promise<string | null> {
  const { batchId, uploadId } = upload;
  if ((await localstore.statusOf(upload)) !== 'open') return localstore.statusOf(upload);
  let { status, node } = await issuers.ask(batchId, ISSUER.upload, upload);
  if (status === 'open' && node && !(await isUploading(peers, node, uploadId)))
    ({ status } = await issuers.ask(batchId, ISSUER.abandon, upload));
  const type = settlementOf('open', status);
  if (type) await messenger.ask(VALIDATOR.record, { event: { type, ...upload } });
  return localstore.statusOf(upload);
}

export async function reportProgress(
  { messenger, nodeKey }: SettlementDeps,
  event: NodeEvent<'ErasuresFinished' | 'ReleasesFinished'>,
): Promise<void> {
  await messenger.ask(VALIDATOR.progress, { event, signature: nodeKey.sign(progressDigest(event)) });
}

/** An upload that looks open may have been kept by an append whose acknowledgement was lost. */
function mayBeKept(status: string | null | undefined): boolean {
  return status === 'kept' || status === 'open';
}

function byUploadBatch(uploads: readonly UploadKey[]): Iterable<UploadKey[]> {
  return groupBy(uploads, ({ batchId }) => mapKey(batchId)).values();
}

async function holdsAnyOf(localstore: Localstore, batchId: Buffer): Promise<boolean> {
  return (await localstore.stampRefPages(batchId, 1))[0]?.batchId.equals(batchId) ?? false;
}
