import { asBuffer, hex } from '../base/bytes.ts';
import { at, collect } from '../base/collections.ts';
import { quote, Refusal } from '../base/refusal.ts';
import { addressIn, parseLocation, parseReference } from '../formats/swarm/chunk.ts';
import { type FetchChunks, openFile, type StoredFile } from '../formats/swarm/joiner.ts';
import { ManifestReader, nodesFrom } from '../formats/swarm/manifest.ts';
import { type Resolved, resolvePath } from '../formats/swarm/manifest-links.ts';
import type { Metadata } from '../formats/swarm/mantaray.ts';
import type { RedundancyLevel } from '../formats/swarm/redundancy/levels.ts';
import type { ErasureReport } from '../formats/vaults/reports.ts';
import type { ByteRange } from '../proofs/file-range.ts';
import type { Coding } from './batch-choice.ts';
import type { Batches } from './batches.ts';
import { verifiedChunks } from './chunk-source.ts';
import type { PaidUpload } from './file-payer.ts';
import type { RequestBody } from './http-exchange.ts';
import { redundancyHeader } from './redundancy.ts';
import type { Session } from './session.ts';
import { ERASURE_SILENCE_MS, VaultRoutes } from './vaults/routes.ts';

export type PutOptions = {
  /** By default one that fits and lasts is found, topped up or bought. */
  batch?: string | undefined;
  /** How long it must be paid for, in milliseconds. By default a year, unless a batch is named. */
  duration?: number | undefined;
  /** How much a stream will bring, when no batch is named. By default up to 512 MiB. */
  size?: number | undefined;
  deferred?: boolean | undefined;
  pin?: boolean | undefined;
  encrypt?: boolean | undefined;
  /** The level of erasure coding, from 0 to 4. By default it is the node's. */
  redundancy?: RedundancyLevel | undefined;
};

/** `pathHex` has the bytes of a path that is not UTF-8. */
export type FileEntry = { path: string; pathHex?: string; reference: string; metadata: Metadata };

/** Encrypted references are twice as long, so the tree has twice as many inner chunks and parities. By level. */
const ENCRYPTED_SIZE_FACTORS = [1.01, 1.09, 1.19, 1.27, 1.68];

/** Files by their references. One in a collection is named as `reference/path`. */
export class Files {
  private fetching: Promise<FetchChunks> | null = null;

  constructor(
    private readonly session: Session,
    private readonly batches: Batches,
  ) {}

  /** Resolves with the reference once the file is durable. */
  async put(
    data: Uint8Array | string | AsyncIterable<Uint8Array>,
    options: PutOptions = {},
  ): Promise<string> {
    const body =
      typeof data === 'string' ? Buffer.from(data) : data instanceof Uint8Array ? asBuffer(data) : data;
    return (await this.upload('/bytes', body, options)).reference;
  }

  async get(location: string, range?: Partial<ByteRange>): Promise<Buffer> {
    return Buffer.concat(await collect(this.read(location, range)));
  }

  /** The file in pieces. Each chunk is hashed here before any of it is given out. */
  async *read(location: string, { start, end }: Partial<ByteRange> = {}): AsyncGenerator<Buffer> {
    yield* (await this.open(location)).read(start, end);
  }

  /** Links inside a collection are followed, and a folder is refused. */
  async open(location: string): Promise<StoredFile> {
    const { reference, path } = parseLocation(location);
    const found = path ? await this.resolve(location) : ({ type: 'file', entry: { reference } } as const);
    if (found.type === 'folder')
      throw new Refusal('not_found', `${quote(path, 300)} is a folder, and no file. See "skep ls".`);
    return openFile(found.entry.reference, await this.fetcher());
  }

  /** @internal */
  async resolve(location: string): Promise<Exclude<Resolved, { type: 'missing' }>> {
    const { reference, path } = parseLocation(location);
    const found = await resolvePath(await this.manifest(reference), path);
    if (found.type !== 'missing') return found;
    throw (
      found.brokenLink ??
      new Refusal('not_found', `The manifest has no file or folder ${quote(path, 300)}. See "skep ls".`)
    );
  }

  /** The files of a collection, in order of their paths. */
  async *list(reference: string): AsyncGenerator<FileEntry> {
    for await (const entry of (await this.manifest(parseReference(reference))).entries())
      yield { ...entry, reference: hex(entry.reference) };
  }

  /** Keeps it whole, whatever becomes of its batch. */
  async pin(reference: string): Promise<void> {
    await this.session.api.json('POST', `/pins/${hex(parseReference(reference))}`);
  }

  /** Resolves with false if nothing was pinned. */
  async unpin(reference: string): Promise<boolean> {
    const path = `/pins/${hex(addressIn(parseReference(reference)))}`;
    const { wasPinned } = await this.session.api.json<{ wasPinned?: boolean }>('DELETE', path);
    return wasPinned !== false;
  }

  /**
   * Destroys the file on every node, for good. The reason stays in the log. An encrypted file needs its whole
   * reference. Look at the report's `pending` and `branchesMissing` before you take it to be complete.
   */
  async erase(reference: string, { reason }: { reason: string }): Promise<ErasureReport> {
    const path = `/skep/erase/${hex(parseReference(reference))}`;
    const request = { body: JSON.stringify({ reason }), silenceMs: ERASURE_SILENCE_MS };
    return new VaultRoutes(this.session).repeatable('POST', path, request);
  }

  private async manifest(reference: Buffer): Promise<ManifestReader> {
    return new ManifestReader(reference, nodesFrom(await this.fetcher()));
  }

  private fetcher(): Promise<FetchChunks> {
    this.fetching ??= verifiedChunks(this.session.api);
    return this.fetching;
  }

  /** @internal */
  async upload(
    path: string,
    source: Buffer | AsyncIterable<Uint8Array>,
    options: PutOptions & Pick<Coding, 'files'>,
    more: Record<string, string> = {},
  ): Promise<PaidUpload> {
    const { api } = this.session;
    const size = Buffer.isBuffer(source) ? Math.max(source.length, options.size ?? 0) : options.size;
    const coding = redundancyHeader(options.redundancy);
    const redundancyLevel = options.redundancy ?? (options.batch ? 0 : await this.session.redundancyLevel());
    const bytes = size && options.encrypt ? size * at(ENCRYPTED_SIZE_FACTORS, redundancyLevel) : size;
    const terms = {
      bytes,
      redundancyLevel,
      files: options.files,
      durationMs: options.duration,
      batch: options.batch,
    };
    return this.batches.payer.store(terms, async (batchId) => {
      const headers = {
        'swarm-postage-batch-id': batchId,
        'swarm-deferred-upload': String(Boolean(options.deferred)),
        'swarm-pin': String(Boolean(options.pin)),
        'swarm-encrypt': String(Boolean(options.encrypt)),
        ...coding,
        ...more,
      };
      const post = (body: RequestBody): Promise<{ reference: string }> =>
        api.json('POST', path, { headers, body });
      const { reference } = await (Buffer.isBuffer(source) ? api.retrying(() => post(source)) : post(source));
      return reference;
    });
  }
}
