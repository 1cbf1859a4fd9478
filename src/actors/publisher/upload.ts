import { randomBytes } from 'node:crypto';
import { type ByteSource, EMPTY, hex } from '../../base/bytes.ts';
import { at, mapAhead } from '../../base/collections.ts';
import { isRefusal, orThrow, Refusal } from '../../base/refusal.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Messenger, RequestOf } from '../../cluster/protocol/endpoint.ts';
import {
  ISSUER,
  NOTICES,
  OWNER_CHUNKS,
  PINS,
  SMALL_UPLOAD_CHUNKS_MAX,
  TAGS,
} from '../../cluster/protocol/endpoints.ts';
import type { Replicator } from '../../cluster/replicator.ts';
import { recordRootCopies } from '../../cluster/root-copies.ts';
import type { Throughput } from '../../cluster/throughput.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import { addressIn, type Chunk, distinctByAddress } from '../../formats/swarm/chunk.ts';
import type { LeafBlock, LeafPool } from '../../formats/swarm/leaves.ts';
import { addressOfSealed, serializeOwnerChunk } from '../../formats/swarm/owner-chunk.ts';
import type { RootCopy } from '../../formats/swarm/redundancy/root-copy.ts';
import type { FileRoot, FileWindow } from '../../formats/swarm/splitter.ts';
import {
  NO_UPLOAD,
  PIN_BATCH,
  type Postage,
  parseBeeStamp,
  UPLOAD_ID_BYTES,
} from '../../formats/swarm/stamp.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import { batchExpired, issuableBatch } from '../../rules/stamps/postage.ts';
import type { Bundler, SmallUpload } from './bundler.ts';
import { type UploadWindow, windowsOfFile } from './file-windows.ts';
import type { ObjectBundler } from './object-bundler.ts';
import type { ChunkOrder, FileOrder, Order, Payment, TreeOrder } from './orders.ts';

export type UploadDeps = {
  messenger: Messenger;
  hasher: Hasher;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  localstore: Localstore;
  issuers: Issuers;
  replicator: Replicator;
  throughput: Throughput;
};

/** What an upload needs of the publisher that runs it. */
export type UploadHost = {
  signal: AbortSignal;
  leavesPerWindow(): number;
  /** Whether a deferred upload may leave its chunks on this node. */
  mayStoreHere(): boolean;
  bundler: Bundler;
  objectBundler: ObjectBundler;
  pool: LeafPool;
};

export const WINDOWS_UNDER_WAY = 4;
/** With windows this small, there are enough other uploads to keep the node busy. */
const CROWDED_LEAVES = 256;

export function isCrowded(host: UploadHost): boolean {
  return host.leavesPerWindow() < CROWDED_LEAVES;
}

export class Upload {
  /** Set once it proves to need more than one stamp run. */
  id = NO_UPLOAD;
  /** The fewest erasures that any of its stamp runs has seen in the batch. */
  private erasures = Number.POSITIVE_INFINITY;

  constructor(
    private readonly deps: UploadDeps,
    private readonly host: UploadHost,
    private readonly order: Order,
  ) {}

  /** Resolves with the reference once every chunk is durable. */
  async run(): Promise<Buffer> {
    const { order } = this;
    if (order.kind === 'chunk') return this.storeChunk(order);
    const reference = await this.storeTree(order);
    if (!order.isConcealed) await this.report({ reference: addressIn(reference) });
    return reference;
  }

  private async storeChunk({ body, payment, seal, sealedAs }: ChunkOrder): Promise<Buffer> {
    const {
      hasher,
      issuers,
      messenger: { bus },
    } = this.deps;
    const chunks = await hasher.hash([body]);
    const { address: wrapped } = at(chunks, 0);
    const reference = seal ? addressOfSealed({ ...seal, wrapped }) : wrapped;
    if (!reference?.equals(sealedAs ?? reference)) {
      throw new Refusal(
        'unauthorized',
        "Invalid chunk: the signature is not the owner's, for this identifier and payload. Sign it again.",
      );
    }
    if (!seal && 'batchId' in payment && this.isSmall(await this.batch(payment.batchId), chunks)) {
      await this.bundle({ batchId: payment.batchId, chunks, ending: null });
      return reference;
    }
    const postage = await this.postageFor(payment, wrapped, reference);
    await this.store(postage, chunks, 0);
    if (seal) {
      await issuers.ask(reference, OWNER_CHUNKS.write, {
        reference,
        batchId: postage.batchId,
        wrapped,
        ...seal,
      });
      bus.notify(bus.subject(NOTICES.ownerChunk, hex(reference)), serializeOwnerChunk(seal, body));
    }
    return reference;
  }

  private async postageFor(payment: Payment, address: Buffer, stamped: Buffer): Promise<Postage> {
    if ('batchId' in payment) return this.stamp(payment.batchId, [address]);
    const { issuers, ledger } = this.deps;
    const given = parseBeeStamp(payment.stamp, stamped);
    const isWallets =
      stamped !== address && (await this.batch(given.batchId))?.owner.equals(ledger.cluster.wallet);
    const postage =
      stamped === address || isWallets
        ? given
        : {
            ...given,
            slots: [{ ...at(given.slots, 0), address }],
            signature: Buffer.concat([given.signature, stamped]),
          };
    await issuers.ask(postage.batchId, ISSUER.claim, { postage });
    // That stamp's slot is the single-owner address's, and the issuer can give the payload one too.
    return isWallets ? this.stamp(postage.batchId, [address]) : postage;
  }

  /**
   * What is large is stored while it arrives, under an upload id. Its chunks are held for good only once
   * the upload completes, so that one which fails or is cut off leaves nothing behind.
   */
  private async storeTree(order: FileOrder | TreeOrder): Promise<Buffer> {
    const { issuers, messenger, ledger } = this.deps;
    const { batchId } = order;
    const isPin = order.kind === 'tree' && batchId.equals(PIN_BATCH);
    // A bad batch is refused before the body is read.
    const batch = isPin
      ? null
      : orThrow(issuableBatch(batchId, await this.batch(batchId), ledger.cluster.wallet));
    try {
      let root: FileRoot | undefined;
      let isComplete = false;
      const depth = isCrowded(this.host) ? 1 : WINDOWS_UNDER_WAY;
      const stored = mapAhead(this.windows(order, isPin), depth, async (window) => {
        root = window.root ?? root;
        const chunks = distinctByAddress(window.chunks);
        // A file that has completed must have its copy on record, or an erasure would miss it.
        if (window.copies?.length) await recordRootCopies(this.deps, window.copies);
        if (window.root && this.isSmall(batch, chunks)) {
          isComplete = true;
          await this.bundle({ batchId, chunks, ending: endingOf(window.root) });
        } else if (chunks.length > 0) {
          const postage = await this.stamp(
            batchId,
            chunks.map(({ address }) => address),
          );
          await this.store(postage, chunks, window.chunks.length - chunks.length, window.blocks);
        }
      });
      for await (const _ of stored);

      const [ending, uploadId] = [endingOf(root as FileRoot), this.id];
      const erasures = ledger.rulesVersion < 2 ? null : this.erasures;
      if (isPin) await issuers.ask(batchId, PINS.pin, { uploadId, ...ending });
      else if (!isComplete)
        await issuers.ask(batchId, ISSUER.complete, { batchId, uploadId, files: [ending], erasures });
      return (root as FileRoot).reference;
    } finally {
      // The collectors abandon an upload that is open and no longer running.
      const wasOpened = this.id !== NO_UPLOAD;
      this.id = NO_UPLOAD;
      if (wasOpened) messenger.bus.notify(messenger.bus.subject(NOTICES.uploadEnded), EMPTY);
    }
  }

  /** Gathers the chunks of small files into windows of a useful size. */
  private async *windows(order: FileOrder | TreeOrder, isPin: boolean): AsyncGenerator<UploadWindow> {
    const { hasher, issuers, messenger } = this.deps;
    const { leavesPerWindow, signal, pool } = this.host;
    const { batchId, encrypt, redundancyLevel } = order;
    const options = { encrypt, redundancyLevel, pool, readAhead: !isCrowded(this.host) };
    const open = async (): Promise<void> => {
      if (this.id !== NO_UPLOAD) return;
      this.id = randomBytes(UPLOAD_ID_BYTES);
      await issuers.ask(batchId, ISSUER.open, { batchId, uploadId: this.id, node: messenger.overlay });
    };
    async function* save(source: ByteSource): AsyncGenerator<FileWindow, FileRoot> {
      let root: FileRoot | undefined;
      for await (const window of windowsOfFile(source, hasher, leavesPerWindow, options)) {
        root = window.root;
        yield window;
      }
      return root as FileRoot;
    }
    let root: FileRoot | undefined;
    async function* built(): AsyncGenerator<UploadWindow> {
      root = yield* order.kind === 'file' ? save(order.source) : order.build(save);
    }

    if (isPin) await open();
    let [chunks, blocks, copies]: [Chunk[], LeafBlock[], RootCopy[]] = [[], [], []];
    const gathered = (): UploadWindow => {
      const window = { chunks, blocks, copies };
      [chunks, blocks, copies] = [[], [], []];
      return window;
    };
    for await (const window of built()) {
      signal.throwIfAborted();
      if (chunks.length > 0 && chunks.length + window.chunks.length > leavesPerWindow()) {
        await open();
        yield gathered();
      }
      chunks = chunks.length > 0 ? chunks.concat(window.chunks) : window.chunks;
      blocks.push(...(window.blocks ?? []));
      copies.push(...(window.copies ?? []));
      if (window.root || chunks.length < leavesPerWindow()) continue;
      await open();
      yield gathered();
    }
    yield { ...gathered(), root };
  }

  private isSmall(batch: Batch | null, { length }: Chunk[]): boolean {
    const isPlain = this.id === NO_UPLOAD && !this.order.deferred && this.order.tag === undefined;
    return isPlain && Boolean(batch?.immutable) && length > 0 && length <= SMALL_UPLOAD_CHUNKS_MAX;
  }

  private bundle(upload: SmallUpload): Promise<void> {
    this.count(upload.chunks);
    return this.host.bundler.store(upload);
  }

  private count(chunks: Chunk[]): void {
    for (const { payload } of chunks) this.deps.throughput.uploaded += payload.length;
  }

  private async batch(batchId: Buffer): Promise<Batch | null> {
    const { ledger, ledgerRunner, messenger } = this.deps;
    const batch =
      (await ledger.batch(batchId)) ?? (await ledgerRunner.sync().then(() => ledger.batch(batchId)));
    const { clock } = messenger.bus;
    // While the clock is in doubt, a batch that has run out is not recorded as expired. It pays for nothing.
    if (batch && !clock.isCertain && ledger.secondsLeft(batch, clock.now()) === 0)
      throw batchExpired(batchId);
    return batch;
  }

  private async stamp(batchId: Buffer, addresses: Buffer[]): Promise<Postage> {
    const request = { batchId, uploadId: this.id, addresses, form: 'run' } as const;
    const { postage, erasures } = await this.deps.issuers.ask(batchId, ISSUER.stamp, request);
    this.erasures = Math.min(this.erasures, erasures ?? 0);
    return postage;
  }

  private async store(
    postage: Postage,
    bodies: Chunk[],
    repeats: number,
    blocks: LeafBlock[] = [],
  ): Promise<void> {
    const { replicator, messenger, localstore } = this.deps;
    this.count(bodies);
    const counts = { split: bodies.length + repeats, seen: repeats };
    const recycle = (): void => this.host.pool.giveBack(blocks);
    if (!this.order.deferred || !this.host.mayStoreHere()) {
      await replicator.replicate({ postage, bodies }, recycle);
      return this.report(counts);
    }
    const after = localstore.totals.tick;
    await replicator.storeHere({ postage, bodies }, { deferred: true });
    recycle();
    await this.report({
      ...counts,
      unsynced: { node: messenger.overlay, after, last: localstore.totals.tick, count: bodies.length },
    });
  }

  /** A tag that is deleted meanwhile does not fail the upload. */
  private async report(progress: Partial<RequestOf<typeof TAGS.advance>>): Promise<void> {
    const { tag: uid } = this.order;
    if (uid === undefined) return;
    await this.deps.issuers
      .ask(PIN_BATCH, TAGS.advance, {
        uid,
        id: randomBytes(8),
        split: 0,
        seen: 0,
        unsynced: null,
        reference: null,
        ...progress,
      })
      .catch((error) => isRefusal(error, 'not_found') || Promise.reject(error));
  }
}

/** Only the address goes on record: the rest of a reference is its key. */
function endingOf({ reference, size }: FileRoot): FileRoot {
  return { reference: addressIn(reference), size };
}
