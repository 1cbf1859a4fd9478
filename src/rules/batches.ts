import type { EventOf } from '../events/catalogue.ts';
import type { CommandOf, SignedCommand } from '../events/commands.ts';
import { hex, hex0x, keccak256, word } from '../formats/bytes.ts';
import { DEPTH_MAX, DEPTH_MIN } from '../formats/capacity.ts';
import { Refusal } from '../refusal.ts';
import { type Batch, type Cluster, type LedgerState, type Pricing, ruleBroken } from './state.ts';

// The arithmetic is that of Swarm's PostageStamp contract.

export function blockAt({ foundedAt, blockTimeMs }: Cluster, time: number): number {
  return Math.max(0, Math.floor((time - foundedAt) / blockTimeMs));
}

/** What one chunk has cost from genesis to this block. */
export function payoutAt({ price, sinceBlock, payout }: Pricing, block: number): bigint {
  return payout + price * BigInt(block - sinceBlock);
}

export function blocksLeft(batch: Batch, pricing: Pricing, block: number): bigint {
  const remaining = batch.normalisedBalance - payoutAt(pricing, block);
  return batch.expired || remaining <= 0n ? 0n : (remaining + pricing.price - 1n) / pricing.price;
}

export function batchIdOf(payer: Buffer, salt: Buffer): Buffer {
  return keccak256(word(payer), salt);
}

export async function decideCreateBatch(
  state: LedgerState,
  payer: Buffer,
  { owner, salt, amountPerChunk, depth, immutable, label }: CommandOf<'CreateBatch'>,
  cause: SignedCommand,
): Promise<EventOf<'BatchCreated'> | Refusal> {
  if (depth < DEPTH_MIN || depth > DEPTH_MAX) {
    return new Refusal('invalid_depth', `Invalid depth ${depth}: choose from ${DEPTH_MIN} to ${DEPTH_MAX}.`);
  }
  if (!immutable) return new Refusal('not_built', 'Mutable batches are not supported. Buy an immutable one.');
  const pricing = await state.pricing();
  const { minimumValidityBlocks } = state.cluster;
  const amountMin = pricing.price * BigInt(minimumValidityBlocks);
  if (amountPerChunk < amountMin) {
    const problem = `Insufficient amount ${amountPerChunk}: a batch must last ${minimumValidityBlocks} blocks`;
    return new Refusal('insufficient_amount', `${problem}, which takes at least ${amountMin}.`);
  }
  const batchId = batchIdOf(payer, salt);
  if (await state.batch(batchId)) {
    return new Refusal('batch_exists', `Batch ${hex(batchId)} exists already. Use it, or another salt.`);
  }
  const cost = amountPerChunk << BigInt(depth);
  const balance = await state.balanceOf(payer);
  if (balance < cost) {
    const problem = `Out of funds: the batch costs ${cost} and ${hex0x(payer)} has ${balance}.`;
    return new Refusal('out_of_funds', `${problem} Choose a smaller amount or depth.`);
  }
  const normalisedBalance = payoutAt(pricing, blockAt(state.cluster, state.entry.time)) + amountPerChunk;
  return {
    type: 'BatchCreated',
    cause,
    batchId,
    payer,
    owner,
    depth,
    immutable,
    label,
    amountPerChunk,
    cost,
    normalisedBalance,
  };
}

export async function checkExpiry(state: LedgerState, batchId: Buffer): Promise<Refusal | null> {
  const batch = await state.batch(batchId);
  if (!batch || batch.expired) return ruleBroken('only a live batch can expire');
  const left = blocksLeft(batch, await state.pricing(), blockAt(state.cluster, state.entry.time));
  return left > 0n ? ruleBroken(`the batch is paid for ${left} more blocks`) : null;
}
