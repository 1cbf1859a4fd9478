import { EMPTY } from '../../base/bytes.ts';
import { isRefusal } from '../../base/refusal.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { ISSUER, LISTED_MAX, PINS, PUBLISHER, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore, UploadKey } from '../../projections/localstore/localstore.ts';
import type { UploadStatus } from '../../rules/stamps/issuance.ts';

export type ReleaseDeps = {
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  localstore: Localstore;
  issuers: Issuers;
  peers: Peers;
};

const STEP = 64;
/** Sorts after every upload id and page of a batch. */
const PAST_THE_BATCH = Buffer.alloc(32, 0xff);

/**
 * Every node notices a due batch. The first records it, and the rules refuse the others. What allows it
 * is the ledger's time, and only while the NATS server's clock agrees with that.
 */
export async function expireDueBatches({ ledger, ledgerRunner, messenger }: ReleaseDeps): Promise<void> {
  const { clock } = messenger.bus;
  const due = clock.isCertain ? await ledger.dueBatchIds(clock.now(), STEP) : [];
  // This reads the server's clock anew.
  if (due.length > 0) await ledgerRunner.sync();
  if (!clock.isCertain) return;
  const expiries = due.map((batchId) =>
    messenger.ask(VALIDATOR.observe, { event: { type: 'BatchExpired', batchId } }).catch((error) => {
      if (!isRefusal(error, 'rule_broken')) throw error;
    }),
  );
  await Promise.all(expiries);
}

/**
 * Turns the chunks of expired batches into cache, which `BatchExpired` in the ledger allows. It looks at
 * one row of each batch that is held here.
 */
export async function releaseExpired(deps: ReleaseDeps, signal: AbortSignal): Promise<void> {
  for (let start = EMPTY; !signal.aborted; ) {
    const [first] = await deps.localstore.stampRefPages(start, 1);
    if (!first) return;
    if ((await deps.ledger.batch(first.batchId))?.expired) await releasePages(deps, first.batchId, signal);
    start = Buffer.concat([first.batchId, PAST_THE_BATCH]);
  }
}

/**
 * Drops the pins that were removed from the n-th on, which `Unpinned` in the stamps log allows. It returns
 * where to go on, and must not run beside `settleUploads`.
 */
export async function dropRemovedPins(
  { localstore, issuers, messenger }: ReleaseDeps,
  from: number,
): Promise<number> {
  const [anyPin] = await localstore.stampRefPages(PIN_BATCH, 1);
  if (!anyPin?.batchId.equals(PIN_BATCH)) return from;
  for (let next = from; ; ) {
    const { uploadIds } = await issuers.ask(PIN_BATCH, PINS.removed, { from: next });
    for (const uploadId of uploadIds) {
      const pin = { batchId: PIN_BATCH, uploadId };
      if ((await localstore.statusOf(pin)) === 'kept')
        await messenger.ask(VALIDATOR.record, { event: { type: 'UploadDropped', ...pin } });
    }
    next += uploadIds.length;
    if (uploadIds.length < LISTED_MAX) return next;
  }
}

/**
 * Keeps what completed uploads brought, and drops what abandoned ones did. `UploadAbandoned` in the stamps
 * log allows that, since such an upload can never be acknowledged.
 */
export async function settleUploads(deps: ReleaseDeps, signal: AbortSignal): Promise<void> {
  const { localstore, messenger } = deps;
  for (const upload of await localstore.openUploads(1024)) {
    if ((await localstore.statusOf(upload)) === 'open') {
      const status = await statusOf(deps, upload);
      if (status !== 'completed' && status !== 'abandoned') continue;
      await messenger.ask(VALIDATOR.record, {
        event: { type: status === 'completed' ? 'UploadKept' : 'UploadDropped', ...upload },
      });
      if (status === 'completed') continue;
    }
    await releasePages(deps, Buffer.concat([upload.batchId, upload.uploadId]), signal);
    if (signal.aborted) return;
    await messenger.ask(VALIDATOR.record, { event: { type: 'UploadCleared', ...upload } });
  }
}

/** Abandons an open upload that nobody runs. The stamps log decides a race with its completion. */
async function statusOf({ issuers, peers }: ReleaseDeps, upload: UploadKey): Promise<UploadStatus | null> {
  const { status, node } = await issuers.ask(upload.batchId, ISSUER.upload, upload);
  if (status !== 'open' || !node) return status;
  if (
    peers.isWorthAsking(node) &&
    peers.runs(node, 'publisher') &&
    (await peers.ask(node, PUBLISHER.isUploading, upload)).uploading
  )
    return status;
  return (await issuers.ask(upload.batchId, ISSUER.abandon, upload)).status;
}

/** `prefix` is a batch id, with or without an upload id after it. */
async function releasePages(
  { localstore, messenger }: ReleaseDeps,
  prefix: Buffer,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    const pages = (await localstore.stampRefPages(prefix, STEP)).filter(({ batchId, uploadId }) =>
      Buffer.concat([batchId, uploadId], prefix.length).equals(prefix),
    );
    if (pages.length === 0) return;
    // One at a time: a page has up to 2,560 chunks, and uploads share the log.
    for (const page of pages)
      await messenger.ask(VALIDATOR.record, { event: { type: 'HoldsReleased', ...page } });
  }
}
