import { hex0x } from '../../base/bytes.ts';
import { type Reason, Refusal } from '../../base/refusal.ts';
import { account, bool, hash32, oneOf, uint, uint256, type Value } from '../../codec/codec.ts';
import { list, optional, struct } from '../../codec/composite.ts';
import { label } from '../../events/commands.ts';
import type { Effect } from '../../events/effects.ts';
import type { ClusterParameters } from '../../events/ledger.ts';
import { OVERFLOW_PANIC, revertData } from '../../formats/ethereum/abi.ts';
import type { ContractName } from '../../formats/ethereum/contracts.ts';
import type { EntryContext } from '../../log/projection.ts';

// The ledger's records, and the state as rules see it. Records keep their own history by ledger index,
// so that old entries of other logs can be judged from the latest state alone.

const memberRecord = struct({
  signer: account,
  overlay: hash32,
  light: bool,
  checkpointKey: hash32,
  status: oneOf('active', 'absent', 'draining', 'left', 'removed'),
});

export const memberChange = struct({ index: uint, member: memberRecord });

export const batchRecord = struct({
  id: hash32,
  owner: account,
  immutable: bool,
  label,
  /** All that was paid for a chunk, divided down by each dilution. */
  amountPerChunk: uint256,
  /** Per chunk, as if paid since genesis. The batch falls due when the cumulative payout reaches it. */
  normalisedBalance: uint256,
  startBlock: uint,
  /** From its creation on, and one more for each dilution. */
  depths: list(struct({ index: uint, depth: uint }), 64),
  expiredAt: optional(uint),
});

/** As of `sinceBlock`: what a chunk has cost in all, and what all batches have paid into the pot. */
export const pricingRecord = struct({
  price: uint256,
  sinceBlock: uint,
  payout: uint256,
  paidChunks: uint256,
  pot: uint256,
});

export type Member = Value<typeof memberRecord>;
export type MemberChange = Value<typeof memberChange>;
export type BatchRecord = Value<typeof batchRecord>;
export type Batch = BatchRecord & { depth: number; expired: boolean };
export type Pricing = Value<typeof pricingRecord>;

/** Its depth and whether it had expired are as of that ledger index. Null before it was created. */
export function batchAt(record: BatchRecord, ledgerIndex = Number.POSITIVE_INFINITY): Batch | null {
  const depth = record.depths.findLast(({ index }) => index <= ledgerIndex)?.depth;
  return depth === undefined
    ? null
    : { ...record, depth, expired: record.expiredAt !== null && record.expiredAt <= ledgerIndex };
}

export type Cluster = ClusterParameters & { genesis: Buffer; foundedAt: number };

export interface LedgerState {
  readonly cluster: Cluster;
  readonly entry: EntryContext;
  readonly members: readonly Member[];
  nonceOf(account: Buffer): Promise<number>;
  read(contract: ContractName, slot: Buffer): Promise<bigint>;
  readBytes(contract: ContractName, slot: Buffer): Promise<Buffer>;
  batch(id: Buffer): Promise<Batch | null>;
  pricing(): Promise<Pricing>;
  /** The version of the rules that judges this entry. */
  rulesVersion(): Promise<number>;
  /** The logs that the cluster has under those rules. */
  logNames(): Promise<string[]>;
}

/**
 * A command under way. Later reads see each effect that it has emitted. A rule refuses by throwing, as
 * a contract reverts, and then none of them stays.
 */
export interface Execution {
  readonly state: LedgerState;
  readonly sender: Buffer;
  emit(effect: Effect): Promise<void>;
}

/** A refusal that Ethereum tools see as a revert with `contractSays`. */
export function reverted(reason: Reason, contractSays: string, advice: string): Refusal {
  return new Refusal(reason, `${contractSays}. ${advice}`, { revertData: hex0x(revertData(contractSays)) });
}

export function checkedUint(value: bigint): bigint {
  if (value >> 256n === 0n) return value;
  throw new Refusal('overflow', 'The result does not fit 256 bits. Use a smaller amount.', {
    revertData: hex0x(OVERFLOW_PANIC),
  });
}

/** An event that no honest member proposes. */
export function ruleBroken(problem: string): Refusal {
  return new Refusal('rule_broken', `The event breaks a rule: ${problem}.`);
}
