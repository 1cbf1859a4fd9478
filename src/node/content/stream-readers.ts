import { asValue, isRefusal, orThrow } from '../../base/refusal.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { ReaderChange, ReaderKey } from '../../formats/streams/encryption/reader-key.ts';
import { CHANGES_PER_PAGE_MAX } from '../../formats/streams/encryption/reader-key.ts';
import { checkVersion } from '../../log/versions.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { hasJoinedWith, readerChangeOf } from '../../rules/ledger/streams/readers.ts';
import { Registry } from '../../rules/ledger/streams/registry.ts';
import type { Services } from '../services.ts';

// The readers of encrypted streams, as the ledger has them.

/** An ML-DSA reader's key takes 275 words of the state, so those that were read are kept. They never change. */
const CHANGES_KEPT_MAX = 2000;
const keptByLedger = new WeakMap<Ledger, Map<string, ReaderChange>>();

export async function readerChanges(ledger: Ledger, streamId: string, from: number): Promise<ReaderChange[]> {
  const kept = keptByLedger.get(ledger) ?? new Map<string, ReaderChange>();
  keptByLedger.set(ledger, kept);
  const { keyEpoch } = await new Registry(ledger).settings(streamId);
  const changes: ReaderChange[] = [];
  for (let number = from; number < Math.min(keyEpoch, from + CHANGES_PER_PAGE_MAX); number++) {
    const name = `${number} ${streamId}`;
    const change = kept.get(name) ?? (await readerChangeOf(ledger, streamId, number));
    if (kept.size >= CHANGES_KEPT_MAX) kept.clear();
    kept.set(name, change);
    changes.push(change);
  }
  return changes;
}

/** False if the reader has joined with this key already. */
export async function joinStream(
  { ledger, ledgerRunner, messenger }: Services,
  streamId: string,
  reader: ReaderKey,
): Promise<boolean> {
  await ledgerRunner.sync();
  orThrow(checkVersion('An encrypted stream', 2, ledger.rulesVersion));
  const outcome = await messenger
    .ask(VALIDATOR.observe, { event: { type: 'ReaderJoined', streamId, reader } })
    .catch(asValue);
  await ledgerRunner.sync();
  if (isRefusal(outcome, 'rule_broken') && (await hasJoinedWith(ledger, streamId, reader))) return false;
  orThrow(outcome);
  return true;
}
