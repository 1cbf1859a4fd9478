import { randomBytes } from 'node:crypto';
import { at, mapAhead } from '../../collections.ts';
import { EMPTY } from '../../formats/bytes.ts';
import { type Chunk, type ChunkBody, distinctByAddress } from '../../formats/chunk.ts';
import { type ByteSource, type FileRoot, splitFile } from '../../formats/splitter.ts';
import { NO_UPLOAD, type Postage, parseBeeStamp, UPLOAD_ID_BYTES } from '../../formats/stamp.ts';
import { orThrow } from '../../refusal.ts';
import { issuableBatch } from '../../rules/postage.ts';
import { ISSUER, NOTICES } from '../protocol/endpoints.ts';
import type { Needs } from '../shared/parts.ts';

export type UploadParts = Needs<'hasher' | 'ledger' | 'ledgerRunner' | 'issuers' | 'replicator'>;

/** `deferred` answers once this node has the chunks, and leaves the rest to the push index. */
export type FileOrder = { kind: 'file'; source: ByteSource; batchId: Buffer; deferred: boolean };
export type ChunkOrder = {
  kind: 'chunk';
  body: ChunkBody;
  payment: { batchId: Buffer } | { stamp: Buffer };
  deferred: boolean;
};
export type Order = FileOrder | ChunkOrder;

/** What an upload needs of the publisher that runs it. */
export type UploadHost = { signal: AbortSignal; leavesPerWindow(): number };

const WINDOWS_UNDER_WAY = 3;

export class Upload {
  /** Set once the file proves to need more than one stamp run. */
  id = NO_UPLOAD;

  constructor(
    private readonly parts: UploadParts,
    private readonly host: UploadHost,
  ) {}

  /** Resolves with the reference once every chunk is durable. */
  run(order: Order): Promise<Buffer> {
    return order.kind === 'file' ? this.storeFile(order) : this.storeChunk(order);
  }

  private async storeChunk({ body, payment, deferred }: ChunkOrder): Promise<Buffer> {
    const chunks = await this.parts.hasher.hash([body]);
    const { address } = at(chunks, 0);
    if ('batchId' in payment) {
      await this.stampAndStore(chunks, payment.batchId, deferred);
    } else {
      const postage = parseBeeStamp(payment.stamp, address);
      await this.parts.issuers.ask(postage.batchId, ISSUER.claim, { postage });
      await this.store(postage, chunks, deferred);
    }
    return address;
  }

  /**
   * A large file is stored while it arrives, under an upload id. Its chunks are held for good only once
   * the upload completes, so that one which fails or is cut off leaves nothing behind.
   */
  private async storeFile({ source, batchId, deferred }: FileOrder): Promise<Buffer> {
    const { hasher, issuers, messenger } = this.parts;
    await this.checkBatch(batchId);
    let root: FileRoot | undefined;
    const windows = async function* (this: Upload): AsyncGenerator<Chunk[]> {
      for await (const window of splitFile(source, hasher, this.host.leavesPerWindow)) {
        this.host.signal.throwIfAborted();
        root = window.root;
        if (!root && this.id === NO_UPLOAD) {
          this.id = randomBytes(UPLOAD_ID_BYTES);
          await issuers.ask(batchId, ISSUER.open, { batchId, uploadId: this.id, node: messenger.overlay });
        }
        yield distinctByAddress(window.chunks);
      }
    }.call(this);
    try {
      for await (const _ of mapAhead(windows, WINDOWS_UNDER_WAY, (chunks) =>
        this.stampAndStore(chunks, batchId, deferred),
      ));
      const file = root as FileRoot;
      await issuers.ask(batchId, ISSUER.complete, { batchId, uploadId: this.id, ...file });
      return file.reference;
    } finally {
      // The collectors abandon an upload that is open and no longer running.
      const wasOpened = this.id !== NO_UPLOAD;
      this.id = NO_UPLOAD;
      if (wasOpened) messenger.bus.notify(messenger.bus.subject(NOTICES.uploadEnded), EMPTY);
    }
  }

  /** Refuses a bad batch before the body is read. */
  private async checkBatch(batchId: Buffer): Promise<void> {
    const { ledger, ledgerRunner } = this.parts;
    if (!(await ledger.batch(batchId))) await ledgerRunner.sync();
    orThrow(issuableBatch(batchId, await ledger.batch(batchId), ledger.cluster.wallet));
  }

  private async stampAndStore(chunks: Chunk[], batchId: Buffer, deferred: boolean): Promise<void> {
    const addresses = chunks.map(({ address }) => address);
    const request = { batchId, uploadId: this.id, addresses, form: 'run' } as const;
    const { postage } = await this.parts.issuers.ask(batchId, ISSUER.stamp, request);
    await this.store(postage, chunks, deferred);
  }

  private store(postage: Postage, bodies: Chunk[], deferred: boolean): Promise<void> {
    const { replicator, ledger, messenger } = this.parts;
    const isDraining = ledger.roster.find(messenger.overlay)?.status === 'draining';
    if (deferred && !isDraining) return replicator.storeHere({ postage, bodies }, { deferred });
    return replicator.replicate({ postage, bodies });
  }
}
