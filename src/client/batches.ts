import { asBuffer, hex, parseHex, randomBytes } from '../base/bytes.ts';
import { DEFAULT_BATCH_BYTES, DEFAULT_DURATION_MS, depthThatFits } from '../formats/swarm/capacity.ts';
import { countChunks } from '../formats/swarm/splitter.ts';
import { batchIdOf } from '../rules/ledger/batches.ts';
import type { BatchReport, ChainState } from './batch-choice.ts';
import { FilePayer } from './file-payer.ts';
import type { Session } from './session.ts';

/** Bee's fields, and then Skep's own two. `remainingChunks` is what still fits, with 99.9% certainty. */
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
  /** @internal */
  readonly payer = new FilePayer({
    list: () => this.list(),
    get: (batchId) => this.get(batchId),
    chainState: () => this.chainState(),
    buy: async ({ depth, amountPerChunk: amount }, salt) =>
      this.create({ depth, amount, label: 'skep put', owner: await this.session.wallet() }, salt),
    topUp: async ({ batch, amountPerChunk }) => {
      await this.session.send({
        type: 'TopUp',
        batchId: parseHex(batch.batchID, 32, 'batch id'),
        amountPerChunk,
      });
    },
  });

  constructor(
    private readonly session: Session,
    private readonly onBought: (batch: BatchReport) => void = () => {},
  ) {}

  get(batchId: string): Promise<BatchReport> {
    return this.session.api.get(`/stamps/${hex(parseHex(batchId, 32, 'batch id'))}`);
  }

  /** Those that the cluster stamps with for this client: the wallet's, or a tenant's own. */
  async list(): Promise<BatchReport[]> {
    return (await this.session.api.get<{ stamps: BatchReport[] }>('/stamps')).stamps;
  }

  buy(purchase: Purchase = {}): Promise<BatchReport> {
    return this.create(purchase);
  }

  /**
   * A batch of the wallet that fits so many bytes and lasts the duration, by default a year, but not far
   * longer. If there is none, one is topped up or bought.
   */
  async fitting(size: number, duration?: number): Promise<BatchReport> {
    return (await this.payer.choose({ bytes: size, durationMs: duration })).batch;
  }

  private async create(purchase: Purchase, salt: Buffer = randomBytes(32)): Promise<BatchReport> {
    const address = await this.session.address();
    // A tenant's account pays, but only the wallet's key stamps.
    const usualOwner = this.session.identity ? address : await this.session.wallet();
    await this.session.send({
      type: 'CreateBatch',
      owner: purchase.owner ? asBuffer(purchase.owner) : usualOwner,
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

  private chainState(): Promise<ChainState> {
    return this.session.api.get('/chainstate');
  }

  /** Per chunk. A batch's whole life is never less than the cluster's minimum. */
  async amountFor(durationMs: number, { isWholeLife }: { isWholeLife: boolean }): Promise<bigint> {
    const { currentPrice, blockTimeMs, minimumValidityBlocks } = await this.chainState();
    return (
      BigInt(Math.max(Math.ceil(durationMs / blockTimeMs), isWholeLife ? minimumValidityBlocks : 0)) *
      BigInt(currentPrice)
    );
  }
}
