import { hex, hex0x, keccak256, word } from '../../base/bytes.ts';
import type { Refusal } from '../../base/refusal.ts';
import type { CommandOf } from '../../events/commands.ts';
import { CONTRACTS, ZERO_ADDRESS } from '../../formats/ethereum/contracts.ts';
import { DEPTH_MAX, DEPTH_MIN } from '../../formats/swarm/capacity.ts';
import { pricingNow, remainingBalance } from './pricing.ts';
import { requireRole } from './roles.ts';
import {
  type Batch,
  checkedUint,
  type Execution,
  type LedgerState,
  type Pricing,
  reverted,
  ruleBroken,
} from './state.ts';
import { moveTokens } from './token.ts';
import { Directory } from './vaults/directory.ts';

// A batch's life. Refusals revert in the words of Swarm's PostageStamp contract where it has any.

const PRICE_MAX = 2n ** 64n - 1n;

/** Takes a batch's cost from the sender, or checks that it has just been sent. */
export type Pay = (cost: bigint) => Promise<void>;

export function paidBySender(execution: Execution): Pay {
  return (cost) => moveTokens(execution, 'token', execution.sender, CONTRACTS.postage, cost);
}

export function batchIdOf(payer: Buffer, salt: Buffer): Buffer {
  return keccak256(word(payer), salt);
}

export async function createBatch(
  execution: Execution,
  command: CommandOf<'CreateBatch'>,
  pay: Pay,
): Promise<void> {
  const { owner, salt, amountPerChunk, depth, immutable, label } = command;
  const { state, sender } = execution;
  if (owner.equals(ZERO_ADDRESS))
    throw reverted('zero_address', 'owner cannot be the zero address', 'Name who will sign its stamps.');
  requireDepth(depth, DEPTH_MIN);
  const pricing = await pricingNow(state);
  requireMinimum(state, pricing, amountPerChunk);
  const batchId = batchIdOf(sender, salt);
  if (await state.batch(batchId))
    throw reverted('batch_exists', 'batch already exists', `Use ${hex(batchId)}, or another salt.`);
  await pay(amountPerChunk << BigInt(depth));
  const normalisedBalance = checkedUint(pricing.payout + amountPerChunk);
  await execution.emit({
    type: 'BatchCreated',
    batchId,
    owner,
    depth,
    immutable,
    label,
    amountPerChunk,
    normalisedBalance,
  });
  const mayBeTenants = owner.equals(state.cluster.wallet) && (await state.rulesVersion()) >= 2;
  const tenant = mayBeTenants && (await new Directory(state).tenantWith(sender));
  if (tenant) await execution.emit({ type: 'BatchAssigned', batchId, tenant: tenant.name });
}

/** Anyone may pay for anyone's batch. */
export async function topUp(
  execution: Execution,
  { batchId, amountPerChunk }: CommandOf<'TopUp'>,
  pay: Pay,
): Promise<void> {
  const { batch, pricing, remaining } = await paidBatch(execution.state, batchId);
  requireMinimum(execution.state, pricing, remaining + amountPerChunk);
  const cost = amountPerChunk << BigInt(batch.depth);
  await pay(cost);
  await execution.emit({
    type: 'BatchToppedUp',
    batchId,
    cost,
    normalisedBalance: checkedUint(batch.normalisedBalance + amountPerChunk),
  });
}

/** Each step of depth doubles the room and halves the time. */
export async function dilute(execution: Execution, { batchId, depth }: CommandOf<'Dilute'>): Promise<void> {
  const { batch, pricing, remaining } = await paidBatch(execution.state, batchId);
  requireOwner(execution, batch);
  requireDepth(depth, batch.depth + 1);
  const diluted = remaining >> BigInt(depth - batch.depth);
  requireMinimum(execution.state, pricing, diluted);
  await execution.emit({ type: 'BatchDiluted', batchId, depth, normalisedBalance: pricing.payout + diluted });
}

export async function setLabel(
  execution: Execution,
  { batchId, label }: CommandOf<'SetLabel'>,
): Promise<void> {
  requireOwner(execution, await existingBatch(execution.state, batchId));
  await execution.emit({ type: 'BatchLabelled', batchId, label });
}

export async function setPrice(execution: Execution, { price }: CommandOf<'SetPrice'>): Promise<void> {
  await requireRole(execution, 'postage', 'oracle', 'only price oracle can set the price');
  if (price === 0n || price > PRICE_MAX)
    throw reverted('invalid_amount', 'invalid price', `Choose from 1 to ${PRICE_MAX}.`);
  await execution.emit({ type: 'PriceSet', price });
}

export async function checkExpiry(state: LedgerState, batchId: Buffer): Promise<Refusal | null> {
  const batch = await state.batch(batchId);
  if (!batch || batch.expired) return ruleBroken('only a live batch can expire');
  return remainingBalance(batch, (await pricingNow(state)).payout) > 0n
    ? ruleBroken('the batch is paid for')
    : null;
}

export async function existingBatch(state: LedgerState, batchId: Buffer): Promise<Batch> {
  const batch = await state.batch(batchId);
  if (batch) return batch;
  throw reverted(
    'batch_not_found',
    'batch does not exist',
    `Batch not found: ${hex(batchId)}. See "skep batch list".`,
  );
}

async function paidBatch(
  state: LedgerState,
  batchId: Buffer,
): Promise<{ batch: Batch; pricing: Pricing; remaining: bigint }> {
  const batch = await existingBatch(state, batchId);
  const pricing = await pricingNow(state);
  const remaining = remainingBalance(batch, pricing.payout);
  if (remaining === 0n)
    throw reverted(
      'batch_not_usable',
      'batch already expired',
      'It cannot be paid for again. Its files stay as cache until they are evicted: keep each with "skep pin REFERENCE", or upload it again.',
    );
  return { batch, pricing, remaining };
}

function requireOwner({ sender }: Execution, { owner }: Batch): void {
  if (!owner.equals(sender))
    throw reverted('not_permitted', 'not batch owner', `Sign with the key of ${hex0x(owner)}.`);
}

function requireDepth(depth: number, depthMin: number): void {
  if (depth >= depthMin && depth <= DEPTH_MAX) return;
  throw reverted(
    'invalid_depth',
    'invalid depth',
    `Invalid depth ${depth}: choose from ${depthMin} to ${DEPTH_MAX}.`,
  );
}

function requireMinimum(
  { cluster: { minimumValidityBlocks } }: LedgerState,
  { price }: Pricing,
  balance: bigint,
): void {
  const minimum = price * BigInt(minimumValidityBlocks);
  if (balance >= minimum) return;
  const advice = `A chunk would have ${balance}, and the ${minimumValidityBlocks} blocks that a batch must last take at least ${minimum}. Pay more.`;
  throw reverted('insufficient_amount', 'insufficient amount for minimum validity', advice);
}
