import { clusterParameters } from '../../events/catalogue.ts';
import { hash32, uint, type Value } from '../../events/codec.ts';
import { struct } from '../../events/composite.ts';
import { word } from '../../formats/bytes.ts';
import { type Batch, batchRecord, pricingRecord } from '../../rules/state.ts';
import { keyOf, SPACES } from '../keys.ts';

// Beside the trie stand copies of its records that can be listed, and read as of any ledger index.
// Other logs are judged against those, so their replay never needs an old trie.

export const ledgerRecord = struct({
  parameters: clusterParameters,
  foundedAt: uint,
  pricing: pricingRecord,
  stateRoot: hash32,
});

/** `since` is the ledger index from which this version holds. */
export const batchVersion = struct({ since: uint, batch: batchRecord });

export type LedgerRecord = Value<typeof ledgerRecord>;
export type BatchVersion = Value<typeof batchVersion>;

export const ledgerKeys = {
  ledger: keyOf(SPACES.ledger),
  memberChange: (index: number, signer: Buffer): Buffer => keyOf(SPACES.memberChange, index, signer),
  batch: (id: Buffer): Buffer => keyOf(SPACES.batch, id),
  batchHistory: (id: Buffer, since: number): Buffer => keyOf(SPACES.batchHistory, id, since),
  /** Live batches in the order in which they fall due. */
  batchDue: ({ normalisedBalance, id }: Batch): Buffer => keyOf(SPACES.batchDue, word(normalisedBalance), id),
};
