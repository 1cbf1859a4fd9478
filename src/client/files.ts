import { Readable } from 'node:stream';
import { collect } from '../collections.ts';
import { asBuffer, hex } from '../formats/bytes.ts';
import { addressIn, parseLocation, parseReference } from '../formats/chunk.ts';
import { type FetchChunks, openFile, type StoredFile } from '../formats/joiner.ts';
import { ManifestReader, nodesFrom } from '../formats/manifest.ts';
import type { Metadata } from '../formats/mantaray.ts';
import type { ByteRange } from '../proofs/file-range.ts';
import { quote, Refusal } from '../refusal.ts';
import type { Batches, BatchReport } from './batches.ts';
import { verifiedChunks } from './chunk-source.ts';
import type { Session } from './session.ts';

export type PutOptions = {
  /** By default one that fits is found or bought. */
  batch?: string | undefined;
  /** How long it must be paid for, in milliseconds, when no batch is named. */
  duration?: number | undefined;
  /** How much a stream will bring, when no batch is named. By default up to 1 GiB. */
  size?: number | undefined;
  deferred?: boolean | undefined;
  pin?: boolean | undefined;
  encrypt?: boolean | undefined;
};

export type StoredReport = { reference: string; batch: BatchReport };

export type FileEntry = { path: string; reference: string; metadata: Metadata };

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
    return (
      await this.upload('/bytes', body, { size: Buffer.isBuffer(body) ? body.length : undefined, ...options })
    ).reference;
  }

  async get(location: string, range?: Partial<ByteRange>): Promise<Buffer> {
    return Buffer.concat(await collect(this.read(location, range)));
  }

  /** The file in pieces. Each chunk is hashed here before any of it is given out. */
  async *read(location: string, { start, end }: Partial<ByteRange> = {}): AsyncGenerator<Buffer> {
    yield* (await this.open(location)).read(start, end);
  }

  async open(location: string): Promise<StoredFile> {
    const { reference, path } = parseLocation(location);
    const entry = path ? await (await this.manifest(reference)).lookup(path) : { reference };
    if (!entry) throw new Refusal('not_found', `The manifest has no file ${quote(path)}. See "skep ls".`);
    return openFile(entry.reference, await this.fetcher());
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

  async unpin(reference: string): Promise<void> {
    await this.session.api.json('DELETE', `/pins/${hex(addressIn(parseReference(reference)))}`);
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
    options: PutOptions,
    more: Record<string, string> = {},
  ): Promise<StoredReport> {
    const { api } = this.session;
    const batch = await (options.batch
      ? this.batches.get(options.batch)
      : this.batches.fitting(options.size ?? 2 ** 29, options.duration));
    const headers = {
      'swarm-postage-batch-id': batch.batchID,
      'swarm-deferred-upload': String(Boolean(options.deferred)),
      'swarm-pin': String(Boolean(options.pin)),
      'swarm-encrypt': String(Boolean(options.encrypt)),
      ...more,
    };
    const post = (body: Buffer | Readable): Promise<{ reference: string }> =>
      api.json('POST', path, { headers, body });
    const { reference } = await (Buffer.isBuffer(source)
      ? api.retrying(() => post(source))
      : post(Readable.from(source, { objectMode: false })));
    return { reference, batch };
  }
}
