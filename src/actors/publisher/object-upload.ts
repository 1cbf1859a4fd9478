import { hex } from '../../base/bytes.ts';
import { at, mapAhead } from '../../base/collections.ts';
import { asValue, isRefusal, orThrow } from '../../base/refusal.ts';
import { SMALL_UPLOAD_CHUNKS_MAX } from '../../cluster/protocol/endpoints.ts';
import type { AnsweredVersion, VersionTerms } from '../../cluster/protocol/vaults.ts';
import { MULTIPARTS, VAULT_UPLOADS } from '../../cluster/protocol/vaults.ts';
import { recordRootCopies } from '../../cluster/root-copies.ts';
import { resultOf, storeVersion, versionOfFile } from '../../cluster/vault-versions.ts';
import type { Attributes, Part } from '../../events/vaults.ts';
import { wrapObjectKey } from '../../formats/keys/derived-secrets.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import { ADDRESS_BYTES, addressIn, distinctByAddress } from '../../formats/swarm/chunk.ts';
import type { LeafBlock } from '../../formats/swarm/leaves.ts';
import type { FileRoot } from '../../formats/swarm/splitter.ts';
import { newVaultUploadId, signPostage, unplacedSlots, vaultBatchOf } from '../../formats/swarm/stamp.ts';
import { windowsOfFile } from './file-windows.ts';
import type { ObjectDeps } from './object-bundler.ts';
import type { ObjectOrder, ResultOf, VersionOrder } from './orders.ts';
import type { UploadDeps, UploadHost } from './upload.ts';
import { isCrowded, WINDOWS_UNDER_WAY } from './upload.ts';

/** Stores a file in a vault. Its chunks are held for good only by the event that makes its version or its part. */
export class ObjectUpload {
  readonly id = newVaultUploadId();
  private received = 0;
  private usedElsewhere = 0;

  constructor(
    private readonly deps: UploadDeps & ObjectDeps,
    private readonly host: UploadHost,
    private readonly order: ObjectOrder,
  ) {}

  /** Resolves once the chunks and what names them are durable. */
  async run(): Promise<ResultOf<ObjectOrder>> {
    const { issuers } = this.deps;
    const { shard, owner } = this.order.vault;
    this.usedElsewhere = await issuers.usedOutsideVaults(owner);
    try {
      return await this.store();
    } catch (error) {
      // This gives the quota back at once. If it fails too, the issuer abandons the upload by itself.
      if (!isRefusal(error, 'no_answer', 'no_responder'))
        await issuers.askVaults(VAULT_UPLOADS.abandon, { shard, uploadId: this.id }).catch(asValue);
      throw error;
    }
  }

  private async store(): Promise<ResultOf<ObjectOrder>> {
    const { hasher, throughput } = this.deps;
    const { order } = this;
    const { vault, encrypt, redundancyLevel } = order;
    const { leavesPerWindow, pool, signal, objectBundler } = this.host;
    const readAhead = !isCrowded(this.host);
    const windows = windowsOfFile(this.counted(), hasher, leavesPerWindow, {
      encrypt,
      redundancyLevel,
      pool,
      readAhead,
    });
    let opening: Promise<Buffer> | undefined;
    const stored = mapAhead(
      windows,
      readAhead ? WINDOWS_UNDER_WAY : 1,
      async ({ root, blocks = [], copies, ...window }) => {
        signal.throwIfAborted();
        const chunks = distinctByAddress(window.chunks);
        for (const { payload } of chunks) throughput.uploaded += payload.length;
        if (copies) await recordRootCopies(this.deps, copies);
        if (root && !opening && chunks.length <= SMALL_UPLOAD_CHUNKS_MAX && 'terms' in order) {
          const [{ usedElsewhere }, part] = [this, this.fileOf(root, this.id)];
          return objectBundler.store({
            vault,
            chunks,
            usedElsewhere,
            part,
            terms: this.termsOf(order, part),
          });
        }
        const addresses = chunks.map(({ address }) => address);
        const listing = opening ? opening.then(() => this.extend(addresses)) : this.open(addresses, root);
        opening ??= listing;
        const uploadId = await listing;
        await this.replicate(uploadId, chunks, blocks);
        return root && this.fileOf(root, uploadId);
      },
    );

    let last: AnsweredVersion | Part | undefined;
    for await (const outcome of stored) last = outcome;
    return last && 'uploadId' in last ? this.name(last) : (last as AnsweredVersion);
  }

  private async name(file: Part): Promise<ResultOf<ObjectOrder>> {
    const {
      order,
      deps: { issuers },
    } = this;
    if ('terms' in order)
      return storeVersion(issuers, order.vault, { ...this.termsOf(order, file), ...versionOfFile(file) });
    const { number, ...multipart } = order.part;
    const part = { number, file, ...this.digestsOf(file) };
    await issuers.askVault(order.vault, MULTIPARTS.store, {
      ...multipart,
      parts: [part],
      usedElsewhere: null,
    });
    return part;
  }

  private async *counted(): AsyncGenerator<Uint8Array> {
    for await (const piece of this.order.source) {
      this.received += piece.length;
      yield piece;
    }
  }

  /** Resolves with the upload id. A size that is known counts against the quota from the start. */
  private async open(addresses: Buffer[], root: FileRoot | undefined): Promise<Buffer> {
    const { issuers, messenger } = this.deps;
    const { vault, size = this.received } = this.order;
    const reference = root ? addressIn(root.reference) : null;
    const upload = { uploadId: this.id, size, addresses, reference, usedElsewhere: this.usedElsewhere };
    const { outcomes } = await issuers.askVault(vault, VAULT_UPLOADS.open, {
      node: messenger.overlay,
      uploads: [upload],
    });
    return orThrow(resultOf(at(outcomes, 0)));
  }

  private async extend(addresses: Buffer[]): Promise<Buffer> {
    const { id: uploadId, received: size, usedElsewhere } = this;
    await this.deps.issuers.askVaults(VAULT_UPLOADS.extend, {
      shard: this.order.vault.shard,
      uploadId,
      size,
      addresses,
      usedElsewhere,
    });
    return uploadId;
  }

  private replicate(uploadId: Buffer, bodies: Chunk[], blocks: LeafBlock[]): Promise<void> {
    const { replicator, wallet } = this.deps;
    const slots = unplacedSlots(bodies.map(({ address }) => address));
    const postage = signPostage(
      { form: 'run', batchId: vaultBatchOf(this.order.vault.shard), uploadId, slots },
      wallet,
    );
    return replicator.replicate({ postage, bodies }, () => this.host.pool.giveBack(blocks));
  }

  private fileOf({ reference: whole, size }: FileRoot, uploadId: Buffer): Part {
    const { redundancyLevel = 0 } = this.order;
    const key = whole.subarray(ADDRESS_BYTES);
    const wrappedKey = key.length > 0 ? wrapObjectKey(this.deps.wallet, key) : null;
    return { uploadId, reference: addressIn(whole), size, redundancyLevel, wrappedKey };
  }

  private digestsOf({ reference }: Part): Pick<Attributes, 'etag' | 'checksum'> {
    return this.order.digests?.() ?? { etag: hex(reference), checksum: null };
  }

  private termsOf({ terms }: VersionOrder, file: Part): VersionTerms {
    return { ...terms, attributes: { ...terms.attributes, ...this.digestsOf(file) } };
  }
}
