import { hex, keccak256 } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { DEFAULT_BATCH_BYTES, depthThatFits } from '../formats/swarm/capacity.ts';
import { type RedundancyLevel, shapeOf } from '../formats/swarm/redundancy/levels.ts';
import { countChunks } from '../formats/swarm/splitter.ts';

export type BatchReport = {
  batchID: string;
  utilization: number;
  utilizationRatio: number;
  usable: boolean;
  label: string;
  depth: number;
  amount: string;
  bucketDepth: number;
  blockNumber: number;
  immutableFlag: boolean;
  exists: boolean;
  batchTTL: number;
  usedChunks: number;
  remainingChunks: number;
};

export type ChainState = {
  chainTip: number;
  block: number;
  totalAmount: string;
  currentPrice: string;
  minimumValidityBlocks: number;
  blockTimeMs: number;
  pot: string;
  /** The node tops up every batch of the wallet, so none ends when it was bought to. */
  renewsBatches?: boolean;
};

// Which batch pays for a file. The command, the client library and the console all decide it here.

/** A year, also when it holds a leap day. */
export const PROMISED_DURATION_MS = 366 * 86_400_000;

// These are multiples of the duration that was asked for.
/** A batch with more time left would pay for far longer than was asked. */
const TIME_LEFT_MAX = 2;
/** A new batch has time to spare, so that the next files with the same duration can use it. */
const TIME_BOUGHT = 1.1;
const TIME_TOPPED_UP = 1.01;
/**
 * A top-up pays for a batch's earlier files too, so it is only for batches whose whole life is in this range.
 */
const [WHOLE_LIFE_MIN, WHOLE_LIFE_MAX] = [0.9, 1.5];

/** Its own, and those of its nodes in a manifest. */
const ROOTS_PER_FILE = 3;

/** `files` is the number of a folder's items, which matters only with parities. */
export type Coding = { redundancyLevel?: RedundancyLevel | undefined; files?: number | undefined };
export type Need = Coding & { bytes: number; durationMs: number };
export type BatchTiming = Pick<ChainState, 'blockTimeMs' | 'minimumValidityBlocks' | 'renewsBatches'>;

export type TopUp = { kind: 'topUp'; batch: BatchReport; amountPerChunk: bigint };
export type NewBatch = { kind: 'buy'; depth: number; amountPerChunk: bigint };

/** `batchTTL` counts the current block whole, though it may be nearly over. */
export function timeLeftMs({ batchTTL }: BatchReport, { blockTimeMs }: BatchTiming): number {
  return Math.max(0, (batchTTL - 1) * 1000 - blockTimeMs);
}

/** The batches that can take the file and last long enough, with the shortest first. */
export function batchesThatLast(batches: BatchReport[], need: Need, timing: BatchTiming): BatchReport[] {
  return withRoomFor(batches, need)
    .filter((batch) => timeLeftMs(batch, timing) >= need.durationMs)
    .sort((one, other) => one.batchTTL - other.batchTTL);
}

/** A batch that lasts long enough and not far longer, if there is one. */
export function suitableBatch(
  batches: BatchReport[],
  need: Need,
  timing: BatchTiming,
): BatchReport | undefined {
  const limit = TIME_LEFT_MAX * blocksFor(need.durationMs, timing) * timing.blockTimeMs;
  return batchesThatLast(batches, need, timing).find(
    (batch) => timing.renewsBatches || timeLeftMs(batch, timing) <= limit,
  );
}

/** For when no batch is suitable: a top-up of one that is a little short, or else a new one. */
export function cheapestPayment(batches: BatchReport[], need: Need, chain: ChainState): TopUp | NewBatch {
  const purchase: NewBatch = {
    kind: 'buy',
    depth: depthThatFits(
      Math.max(chunksFor({ ...need, bytes: 2 * need.bytes }), countChunks(DEFAULT_BATCH_BYTES)),
    ),
    amountPerChunk: BigInt(blocksFor(need.durationMs * TIME_BOUGHT, chain)) * BigInt(chain.currentPrice),
  };
  const wanted = blocksFor(need.durationMs, chain);
  const mayBeToppedUp = (batch: BatchReport): boolean => {
    const age = chain.block - batch.blockNumber;
    return (
      timeLeftMs(batch, chain) < need.durationMs &&
      age + blocksLeft(batch, chain) >= WHOLE_LIFE_MIN * wanted &&
      age + wanted <= WHOLE_LIFE_MAX * wanted
    );
  };
  return withRoomFor(batches, need)
    .filter(mayBeToppedUp)
    .map((batch) => topUpFor(batch, need.durationMs, chain))
    .reduce<TopUp | NewBatch>((best, topUp) => (costOf(topUp) < costOf(best) ? topUp : best), purchase);
}

/** What makes a batch that is too short last the duration from now. */
export function topUpFor(batch: BatchReport, durationMs: number, chain: ChainState): TopUp {
  const blocks = blocksFor(durationMs * TIME_TOPPED_UP, chain) - blocksLeft(batch, chain);
  return { kind: 'topUp', batch, amountPerChunk: BigInt(blocks) * BigInt(chain.currentPrice) };
}

/**
 * Clients that see the same batches and want the same new one get the same salt, so the ledger sells it once.
 */
export function sharedSalt(batches: BatchReport[], { depth, amountPerChunk }: NewBatch): Buffer {
  const seen = keccak256(Buffer.from(batches.map(({ batchID }) => batchID).join()));
  return keccak256(Buffer.from(`skep put ${hex(seen)} ${depth} ${amountPerChunk}`));
}

/** Only an immutable batch will do, since any other may overwrite older files. */
function withRoomFor(batches: BatchReport[], need: Need): BatchReport[] {
  const chunks = chunksFor(need);
  return batches.filter((batch) => batch.usable && batch.immutableFlag && batch.remainingChunks >= chunks);
}

/** A small group has more parities for its size than a full one, and each root has a copy. */
function chunksFor({ bytes, redundancyLevel: level = 0, files = 1 }: Need): number {
  const extraPerFile = level === 0 ? 0 : ROOTS_PER_FILE + at(shapeOf(level).parities, 2);
  return countChunks(bytes, level) + files * extraPerFile;
}

/** It adds what `timeLeftMs` takes off, and is never under the cluster's minimum. */
function blocksFor(durationMs: number, { blockTimeMs, minimumValidityBlocks }: BatchTiming): number {
  return Math.max(Math.ceil((durationMs + 1000) / blockTimeMs) + 2, minimumValidityBlocks);
}

function blocksLeft(batch: BatchReport, timing: BatchTiming): number {
  return Math.floor(timeLeftMs(batch, timing) / timing.blockTimeMs);
}

function costOf(payment: TopUp | NewBatch): bigint {
  return payment.amountPerChunk << BigInt(payment.kind === 'buy' ? payment.depth : payment.batch.depth);
}
