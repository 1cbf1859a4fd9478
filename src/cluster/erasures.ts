import { Refusal } from '../base/refusal.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import { shardLogNames } from '../projections/log-kinds.ts';
import { erasuresOf, hasErasures } from '../rules/ledger/logs.ts';
import type { LocalChunks } from './local-chunks.ts';

// Which erasures a node has yet to carry out, by the ledger's count and its own log's.

export type ErasureBacklog = { log: string; finished: number; announced: number }[];

export async function erasureBacklogOf({
  ledger,
  localstore,
}: {
  ledger: Ledger;
  localstore: Localstore;
}): Promise<ErasureBacklog> {
  const backlog: ErasureBacklog = [];
  for (const log of ledger.rulesVersion < 2 ? [] : shardLogNames(ledger).filter(hasErasures)) {
    const announced = await erasuresOf(ledger, log);
    const finished = announced > 0 ? await localstore.progressOf('ErasuresFinished', log) : 0;
    if (finished < announced) backlog.push({ log, finished, announced });
  }
  return backlog;
}

/** A node that was away serves no chunk until it has caught up. Its collector lets the reads go on. */
export function suspendReads({ chunks }: { chunks: LocalChunks }): void {
  chunks.suspension = new Refusal(
    'unavailable',
    'This node is carrying out erasures that it has missed. Use another, or try again shortly.',
  );
}

export async function suspendIfErasuresWait(node: {
  ledger: Ledger;
  localstore: Localstore;
  chunks: LocalChunks;
}): Promise<boolean> {
  const isBehind = (await erasureBacklogOf(node)).length > 0;
  if (isBehind) suspendReads(node);
  return isBehind;
}
