import { randomBytes } from 'node:crypto';
import { asBuffer, hex, parseHex } from '../formats/bytes.ts';
import {
  DEFAULT_BATCH_BYTES,
  DEFAULT_DURATION_MS,
  depthThatFits,
  longestThatFits,
  roomFor,
} from '../formats/capacity.ts';
import { countChunks } from '../formats/splitter.ts';
import { batchIdOf } from '../rules/batches.ts';
import type { Session } from './session.ts';

/** Bee's fields, and then Skep's own two. `remainingChunks` is what still fits, with 99.9% certainty. */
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
};

/** `size` is in bytes and `duration` in milliseconds. Bee's `depth` and `amount` may stand for them. */
export type Purchase = {
  size?: number;
  depth?: number;
  duration?: number;
  amount?: bigint;
  label?: string;
  mutable?: boolean;
  owner?: Uint8Array;
};

/** Postage batches, which pay for storage. */
export class Batches {
  constructor(
    private readonly session: Session,
    private readonly onBought: (batch: BatchReport) => void = () => {},
  ) {}

  get(batchId: string): Promise<BatchReport> {
    return this.session.api.get(`/stamps/${hex(parseHex(batchId, 32, 'batch id'))}`);
  }

  /** The wallet's, which are those that the cluster stamps with. */
  async list(): Promise<BatchReport[]> {
    return (await this.session.api.get<{ stamps: BatchReport[] }>('/stamps')).stamps;
  }

  async buy(purchase: Purchase = {}): Promise<BatchReport> {
    const [address, salt] = [await this.session.address(), randomBytes(32)];
    await this.session.send({
      type: 'CreateBatch',
      owner: purchase.owner ? asBuffer(purchase.owner) : address,
      salt,
      amountPerChunk:
        purchase.amount ??
        (await this.amountFor(purchase.duration ?? DEFAULT_DURATION_MS, { isWholeLife: true })),
      depth: purchase.depth ?? depthThatFits(countChunks(purchase.size ?? DEFAULT_BATCH_BYTES)),
      immutable: !purchase.mutable,
      label: purchase.label ?? '',
    });
    const batch = await this.get(hex(batchIdOf(address, salt)));
    this.onBought(batch);
    return batch;
  }

  /** The wallet's longest-lasting immutable batch that fits so many bytes, or a new one with room to spare. */
  async fitting(size: number, duration?: number): Promise<BatchReport> {
    const found = longestThatFits(await this.list(), countChunks(size), duration);
    // A tenth more time than was asked for, so that the next file with the same wish finds this batch.
    const purchase = {
      size: roomFor(size),
      duration: duration && duration * 1.1,
      label: 'skep put',
    };
    return found ?? this.buy({ ...purchase, owner: await this.session.wallet() });
  }

  /** Per chunk. A batch's whole life is never less than the cluster's minimum. */
  async amountFor(durationMs: number, { isWholeLife }: { isWholeLife: boolean }): Promise<bigint> {
    const { currentPrice, blockTimeMs, minimumValidityBlocks } =
      await this.session.api.get<ChainState>('/chainstate');
    return (
      BigInt(Math.max(Math.ceil(durationMs / blockTimeMs), isWholeLife ? minimumValidityBlocks : 0)) *
      BigInt(currentPrice)
    );
  }
}
