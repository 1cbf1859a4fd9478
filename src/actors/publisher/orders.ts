import type { ByteSource } from '../../base/bytes.ts';
import type { AnsweredVersion, VersionTerms } from '../../cluster/protocol/vaults.ts';
import type { Attributes, NumberedPart } from '../../events/vaults.ts';
import type { ChunkBody } from '../../formats/swarm/chunk.ts';
import type { SaveFile } from '../../formats/swarm/manifest-builder.ts';
import type { Seal } from '../../formats/swarm/owner-chunk.ts';
import type { RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import type { FileRoot, FileWindow } from '../../formats/swarm/splitter.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';

/**
 * `deferred` answers once this node has the chunks, and leaves the rest to the push index. `redundancyLevel`
 * is that of the files which the upload splits, so it does nothing for a lone chunk.
 */
export type UploadTerms = {
  deferred: boolean;
  tag?: number | undefined;
  /** Keeps the reference out of the tag, because the uploader is given only an enciphered one. */
  isConcealed?: boolean;
  redundancyLevel?: RedundancyLevel | undefined;
};
export type Payment = { batchId: Buffer } | { stamp: Buffer };

export type FileOrder = UploadTerms & {
  kind: 'file';
  source: ByteSource;
  batchId: Buffer;
  encrypt?: boolean;
};
/** Several files, or chunks that exist already. The pins' batch makes it a pin. */
export type TreeOrder = UploadTerms & {
  kind: 'tree';
  batchId: Buffer;
  encrypt?: boolean;
  build(save: SaveFile): AsyncGenerator<FileWindow, FileRoot>;
};
/** With a seal it is a single-owner chunk, whose address must be `sealedAs` if that is given. */
export type ChunkOrder = UploadTerms & {
  kind: 'chunk';
  body: ChunkBody;
  payment: Payment;
  seal?: Seal;
  sealedAs?: Buffer;
};
export type Order = FileOrder | TreeOrder | ChunkOrder;

/**
 * A file for a vault. `size` is given if it is known in advance. `digests` is called once the source has ended.
 * Without it, the ETag is the file's address.
 */
export type VaultFileOrder = {
  kind: 'object';
  vault: Vault;
  source: ByteSource;
  size?: number | undefined;
  redundancyLevel?: RedundancyLevel | undefined;
  encrypt?: boolean;
  digests?(): Pick<Attributes, 'etag' | 'checksum'>;
};

export type VersionOrder = VaultFileOrder & { terms: VersionTerms };
export type PartOrder = VaultFileOrder & { part: { key: string; multipartId: Buffer; number: number } };
export type ObjectOrder = VersionOrder | PartOrder;

/** An order for a vault yields its version or its part, and any other a reference. */
export type ResultOf<AnyOrder> = AnyOrder extends VersionOrder
  ? AnsweredVersion
  : AnyOrder extends PartOrder
    ? NumberedPart
    : Buffer;
