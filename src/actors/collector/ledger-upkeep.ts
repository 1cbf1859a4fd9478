import type { Logger } from 'pino';
import { hex, hex0x } from '../../base/bytes.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { NOTICES } from '../../cluster/protocol/endpoints.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { PruneReport } from '../../projections/ledger/trie-pruner.ts';

export type UpkeepDeps = {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  retainedRoots: number;
  expiryWarningMs: number;
};

const WARNED_BATCHES_MAX = 1000;

/** Pruning loses nothing, because the ledger's log yields every earlier state again. */
export function prune(
  { ledger, ledgerRunner, retainedRoots }: UpkeepDeps,
  signal: AbortSignal,
): Promise<PruneReport> {
  return ledger.pruner.prune(ledger, {
    retainedRoots,
    now: performance.now(),
    inTurn: (work) => ledgerRunner.inTurn(work),
    signal,
  });
}

export async function pruneIfDue(deps: UpkeepDeps, signal: AbortSignal): Promise<void> {
  if (!deps.ledger.pruner.isDue(deps.ledger, deps.retainedRoots)) return;
  const { oldest, removedNodes } = await prune(deps, signal);
  deps.logger.debug(`Pruned ${removedNodes} trie nodes. The state is kept from block ${oldest} on.`);
}

/** Once for each batch that is about to run out, and again if it is after a top-up. It writes to no log. */
export async function warnOfExpiries(
  { ledger, messenger: { bus }, logger, expiryWarningMs }: UpkeepDeps,
  warned: Set<string>,
): Promise<void> {
  const now = bus.clock.now();
  const expiring = await ledger.dueBatchIds(now + expiryWarningMs, WARNED_BATCHES_MAX);
  const before = new Set(warned);
  warned.clear();
  for (const id of expiring) {
    const batchID = hex(id);
    warned.add(batchID);
    const batch = before.has(batchID) ? null : await ledger.batch(id);
    if (!batch) continue;
    const expiresAt = new Date(now + ledger.secondsLeft(batch, now) * 1000).toISOString();
    logger.warn(
      `Batch ${batchID} expires at about ${expiresAt}. To keep its files, run "skep batch topup" before then.`,
    );
    bus.notify(
      bus.subject(NOTICES.expiring),
      Buffer.from(JSON.stringify({ batchID, owner: hex0x(batch.owner), expiresAt })),
    );
  }
}
