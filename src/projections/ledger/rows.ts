import { EMPTY, word } from '../../base/bytes.ts';
import { account, encode, hash32, uint, type Value } from '../../codec/codec.ts';
import { list, struct } from '../../codec/composite.ts';
import { columns, packed } from '../../codec/table.ts';
import { signedCommand, transactionHash } from '../../events/commands.ts';
import { effect } from '../../events/effects.ts';
import { clusterParameters, type LedgerEvent } from '../../events/ledger.ts';
import { ENTRY_EVENTS_MAX, type EntryHeader, encodedHeader, entryHeader } from '../../log/entry.ts';
import { countLogs } from '../../rules/ledger/contract-logs.ts';
import { type BatchRecord, batchRecord, pricingRecord } from '../../rules/ledger/state.ts';
import type { RowChange } from '../../storage/key-value.ts';
import { keyOf, registerSpaces } from '../../storage/keys.ts';
import { layoutRow } from '../layout.ts';

export const LEDGER_SPACES = registerSpaces({
  ledger: 0x10,
  trieNode: 0x11,
  memberChange: 0x12,
  batch: 0x13,
  batchDue: 0x14,
  block: 0x15,
  blockByHash: 0x16,
  transaction: 0x17,
  transactionByHash: 0x18,
  pruning: 0x19,
  stateSync: 0x1a,
  anchor: 0x1b,
  attestation: 0x1c,
});

// Beside the trie stand copies of its records that can be listed, and the ledger as Ethereum blocks.

export const ledgerRecord = struct({
  parameters: clusterParameters,
  foundedAt: uint,
  pricing: pricingRecord,
  stateRoot: hash32,
});

/** One for each ledger entry. */
export const blockRecord = struct({
  index: uint,
  hash: hash32,
  previous: hash32,
  time: uint,
  signer: account,
  stateRoot: hash32,
  eventsRoot: hash32,
  header: encodedHeader,
  transactions: packed(columns.hash32, ENTRY_EVENTS_MAX),
});

/** One for each applied command. `firstLog` counts the Ethereum logs before it in its block. */
export const transactionRecord = struct({
  hash: hash32,
  block: uint,
  position: uint,
  firstLog: uint,
  cause: signedCommand,
  sender: account,
  effects: list(effect, 16),
});

/** `oldest` is the first ledger index whose state is whole. The rest is as of the last walk. */
export const pruningRecord = struct({ oldest: uint, liveNodes: uint, ledgerSize: uint });

/** The ledger index of each upgrade of the rules. */
export const upgradesRecord = list(uint, 255);

export type LedgerRecord = Value<typeof ledgerRecord>;
export type Block = Value<typeof blockRecord>;
export type Transaction = Value<typeof transactionRecord>;
export type Pruning = Value<typeof pruningRecord>;

export const ledgerKeys = {
  ledger: keyOf(LEDGER_SPACES.ledger),
  pruning: keyOf(LEDGER_SPACES.pruning),
  /** → the header of the first entry, which a state-synced node has no block for */
  genesisHeader: keyOf(LEDGER_SPACES.ledger, 0),
  upgrades: keyOf(LEDGER_SPACES.ledger, 1),
  memberChange: (number: number): Buffer => keyOf(LEDGER_SPACES.memberChange, number),
  batch: (id: Buffer): Buffer => keyOf(LEDGER_SPACES.batch, id),
  /** Live batches in the order in which they fall due. */
  batchDue: ({ normalisedBalance, id }: BatchRecord): Buffer =>
    keyOf(LEDGER_SPACES.batchDue, word(normalisedBalance), id),
  block: (index: number): Buffer => keyOf(LEDGER_SPACES.block, index),
  /** → the key of the block */
  blockByHash: (hash: Buffer): Buffer => keyOf(LEDGER_SPACES.blockByHash, hash),
  transaction: (block: number, position: number): Buffer => keyOf(LEDGER_SPACES.transaction, block, position),
  /** → the key of the transaction */
  transactionByHash: (hash: Buffer): Buffer => keyOf(LEDGER_SPACES.transactionByHash, hash),
};

export function batchRows(before: BatchRecord | null, after: BatchRecord): RowChange[] {
  return [
    ...(before ? [{ key: ledgerKeys.batchDue(before), value: null }] : []),
    { key: ledgerKeys.batchDue(after), value: after.expiredAt === null ? EMPTY : null },
    { key: ledgerKeys.batch(after.id), value: encode(batchRecord, after) },
  ];
}

export function upgradeRows(upgrades: number[]): RowChange[] {
  if (upgrades.length === 0) return [];
  return [
    { key: ledgerKeys.upgrades, value: encode(upgradesRecord, upgrades) },
    layoutRow(1 + upgrades.length),
  ];
}

export function blockRows(header: EntryHeader, hash: Buffer, events: readonly LedgerEvent[]): RowChange[] {
  const transactions: Transaction[] = [];
  let firstLog = 0;
  for (const event of events) {
    if (event.type !== 'CommandApplied') continue;
    transactions.push({
      ...event,
      hash: transactionHash(event.cause),
      block: header.index,
      position: transactions.length,
      firstLog,
    });
    firstLog += countLogs(event.effects);
  }
  const block = {
    ...header,
    hash,
    stateRoot: header.stateRoot as Buffer,
    header: encode(entryHeader, header),
    transactions: transactions.map((each) => each.hash),
  };
  const indexed = (key: Buffer, byHash: Buffer, value: Buffer): RowChange[] => [
    { key, value },
    { key: byHash, value: key },
  ];
  return [
    ...(header.index === 0 ? [{ key: ledgerKeys.genesisHeader, value: block.header }] : []),
    ...indexed(ledgerKeys.block(header.index), ledgerKeys.blockByHash(hash), encode(blockRecord, block)),
    ...transactions.flatMap((each) =>
      indexed(
        ledgerKeys.transaction(each.block, each.position),
        ledgerKeys.transactionByHash(each.hash),
        encode(transactionRecord, each),
      ),
    ),
  ];
}
