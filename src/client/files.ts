import { Readable } from 'node:stream';
import { collect } from '../collections.ts';
import { asBuffer } from '../formats/bytes.ts';
import { parseReference } from '../formats/chunk.ts';
import { openFile } from '../formats/joiner.ts';
import type { ByteRange } from '../proofs/file-range.ts';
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

/** Files as plain bytes, by their references. */
export class Files {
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

  async get(reference: string, range?: Partial<ByteRange>): Promise<Buffer> {
    return Buffer.concat(await collect(this.read(reference, range)));
  }

  /** The file in pieces. Each chunk is hashed here before any of it is given out. */
  async *read(reference: string, { start, end }: Partial<ByteRange> = {}): AsyncGenerator<Buffer> {
    yield* (await openFile(parseReference(reference), await verifiedChunks(this.session.api))).read(
      start,
      end,
    );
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
