import { hex } from '../../base/bytes.ts';
import { at, mapAhead } from '../../base/collections.ts';
import { asValue, isRefusal, orThrow } from '../../base/refusal.ts';
import { SMALL_UPLOAD_CHUNKS_MAX } from '../../cluster/protocol/endpoints.ts';
import type { VersionTerms } from '../../cluster/protocol/vaults.ts';
import { VAULT_UPLOADS } from '../../cluster/protocol/vaults.ts';
import { recordRootCopies } from '../../cluster/root-copies.ts';
import type { Part } from '../../events/vaults.ts';
import { wrapObjectKey } from '../../formats/keys/derived-secrets.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import { ADDRESS_BYTES, addressIn, distinctByAddress } from '../../formats/swarm/chunk.ts';
import type { LeafBlock } from '../../formats/swarm/leaves.ts';
import type { FileRoot } from '../../formats/swarm/splitter.ts';
import { newVaultUploadId, signPostage, unplacedSlots, vaultBatchOf } from '../../formats/swarm/stamp.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import { windowsOfFile } from './file-windows.ts';
import type { ObjectDeps } from './object-bundler.ts';
import { resultOf } from './object-bundler.ts';
import type { ObjectOrder } from './orders.ts';
import type { UploadDeps, UploadHost } from './upload.ts';
import { isCrowded, WINDOWS_UNDER_WAY } from './upload.ts';

/** Stores a file in a vault. Its chunks are held for good only by the event that also makes its version. */
export class ObjectUpload {
  readonly id = newVaultUploadId();
  private received = 0;
  private usedElsewhere = 0;

  constructor(
    private readonly deps: UploadDeps & ObjectDeps,
    private readonly host: UploadHost,
    private readonly order: ObjectOrder,
  ) {}

  /** Resolves once the chunks and the version are durable. */
  async run(): Promise<Version> {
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

  private async store(): Promise<Version> {
    const { hasher, issuers, throughput } = this.deps;
    const { vault, encrypt, redundancyLevel } = this.order;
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
        if (root && !opening && chunks.length <= SMALL_UPLOAD_CHUNKS_MAX) {
          const { usedElsewhere } = this;
          return {
            version: await objectBundler.store({
              vault,
              chunks,
              usedElsewhere,
              ...this.ending(root, this.id),
            }),
          };
        }
        const addresses = chunks.map(({ address }) => address);
        const listing = opening ? opening.then(() => this.extend(addresses)) : this.open(addresses, root);
        opening ??= listing;
        const uploadId = await listing;
        await this.replicate(uploadId, chunks, blocks);
        return root && this.ending(root, uploadId);
      },
    );

    let last: { version: Version } | { part: Part; terms: VersionTerms } | undefined;
    for await (const outcome of stored) last = outcome;
    if (!last || 'version' in last) return last?.version as Version;
    const versions = [{ ...last.terms, parts: [last.part] }];
    return orThrow(
      resultOf(at((await issuers.askVault(vault, VAULT_UPLOADS.store, { versions })).outcomes, 0)),
    );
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

  /** Unless its writer gives another, an object's ETag is its address. */
  private ending(
    { reference: whole, size }: FileRoot,
    uploadId: Buffer,
  ): { part: Part; terms: VersionTerms } {
    const { terms, redundancyLevel = 0 } = this.order;
    const [reference, key] = [addressIn(whole), whole.subarray(ADDRESS_BYTES)];
    return {
      part: {
        uploadId,
        reference,
        size,
        redundancyLevel,
        wrappedKey: key.length > 0 ? wrapObjectKey(this.deps.wallet, key) : null,
      },
      terms: { ...terms, attributes: { ...terms.attributes, etag: terms.attributes.etag || hex(reference) } },
    };
  }
}
