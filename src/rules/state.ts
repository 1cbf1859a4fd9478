import type { ClusterParameters } from '../events/catalogue.ts';
import { account, bool, hash32, oneOf, uint, uint256, type Value } from '../events/codec.ts';
import { label } from '../events/commands.ts';
import { struct } from '../events/composite.ts';
import { Refusal } from '../refusal.ts';

// The ledger's records, and the state as rules see it.

export const memberRecord = struct({
  signer: account,
  overlay: hash32,
  light: bool,
  status: oneOf('active', 'absent', 'draining', 'left', 'removed'),
});

export const batchRecord = struct({
  id: hash32,
  owner: account,
  depth: uint,
  immutable: bool,
  label,
  amountPerChunk: uint256,
  /** Per chunk, as if paid since genesis. The batch falls due when the cumulative payout reaches it. */
  normalisedBalance: uint256,
  startBlock: uint,
  expired: bool,
});

/** `payout` is what a chunk had cost in all by `sinceBlock`. */
export const pricingRecord = struct({ price: uint256, sinceBlock: uint, payout: uint256 });

export type Member = Value<typeof memberRecord>;
export type Batch = Value<typeof batchRecord>;
export type Pricing = Value<typeof pricingRecord>;

export type Cluster = ClusterParameters & { genesis: Buffer; foundedAt: number };

/** The entry that an event goes into. This is how time reaches the rules. */
export type EntryContext = { index: number; time: number; ledgerIndex: number; signer: Buffer };

export interface LedgerState {
  readonly cluster: Cluster;
  readonly entry: EntryContext;
  readonly members: readonly Member[];
  nonceOf(account: Buffer): Promise<number>;
  balanceOf(account: Buffer): Promise<bigint>;
  batch(id: Buffer): Promise<Batch | null>;
  pricing(): Promise<Pricing>;
}

/** An event that no honest member proposes. */
export function ruleBroken(problem: string): Refusal {
  return new Refusal('rule_broken', `The event breaks a rule: ${problem}.`);
}
