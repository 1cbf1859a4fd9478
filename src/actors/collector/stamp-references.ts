import { EMPTY } from '../../base/bytes.ts';
import { isRefusal } from '../../base/refusal.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';

export type ReleaseDeps = {
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  localstore: Localstore;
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

/** `prefix` is a batch id, with or without an upload id after it. */
export async function releasePages(
  { localstore, messenger }: { localstore: Localstore; messenger: Pick<Messenger, 'ask'> },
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
