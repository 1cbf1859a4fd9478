import { existsSync } from 'node:fs';
import { open, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { EMPTY, ZERO_HASH } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { tryLock } from '../base/native/packages.ts';
import { codeOf, messageOf, quote, Refusal } from '../base/refusal.ts';
import { parseJson } from '../base/text/json-shape.ts';
import { fileRefusal, readTextFile } from '../base/text/user-files.ts';
import { blob, decode, decodeJson, encode, uint, uint64, type Value } from '../codec/codec.ts';
import { list, optional, struct } from '../codec/composite.ts';
import { addresses } from '../events/stamps.ts';
import { readObject } from '../formats/ethereum/ethereum-json.ts';
import { type Chunk, PAYLOAD_BYTES_MAX } from '../formats/swarm/chunk.ts';
import { NOTE_BYTES_MAX } from '../formats/transparency/signed-note.ts';
import { LogArchive } from '../log/log-archive.ts';
import { logName } from '../log/names.ts';
import { Freezer } from '../storage/archive/freezer.ts';
import { makeDirectory, writeDurably } from '../storage/durable-file.ts';
import { type AuditSource, manifest } from './manifest.ts';

/** Version 2 has a challenged manifest. An export without one stays at 1, which release 1 reads. */
const EXPORT_VERSION = 2;
const INDEX_FILE_BYTES_MAX = 32 * 1024 * 1024;
/**
 * Item n of the second table lists the addresses in item n of the first, so they can be read without the
 * bytes.
 */
const [CHUNKS, CHUNK_ADDRESSES] = ['chunks', 'chunk-addresses'];
export const FRAME_CHUNKS = 64;
/** Stands in a frame for the address of a chunk that was erased. */
const DROPPED = ZERO_HASH;

/**
 * `chunksThrough` is how many messages of each node log have had their chunks exported. Null without chunks.
 */
const exportIndex = struct({
  skepExport: uint,
  manifest,
  chunksThrough: optional(list(struct({ log: logName, messages: uint }), 100_000)),
});
export type ExportIndex = Omit<Value<typeof exportIndex>, 'skepExport'>;

/** A folder that holds a finished export. */
export type Export = ExportFolder & { index: ExportIndex };

const frameBodies = list(struct({ span: uint64, payload: blob(PAYLOAD_BYTES_MAX) }), FRAME_CHUNKS);

/** What `skep export` writes: `export.json`, `checkpoints/`, and the logs and chunks in `tables/`. */
export class ExportFolder {
  readonly logs: LogArchive;

  private constructor(
    readonly path: string,
    private readonly freezer: Freezer,
    readonly index: ExportIndex | null,
  ) {
    this.logs = new LogArchive(freezer);
  }

  /**
   * Locks the folder and lets `write` add to it. It may be empty or missing. If it holds an export,
   * `requireFit` can refuse that before any file has changed.
   */
  static async extend<T>(
    path: string,
    requireFit: (index: ExportIndex) => void,
    write: (folder: ExportFolder) => Promise<T>,
  ): Promise<T> {
    const files: string[] = await readdir(path).catch((cause) =>
      codeOf(cause) === 'ENOENT' ? [] : Promise.reject(fileRefusal('use', path, cause)),
    );
    if (files.length > 0 && !files.includes('tables'))
      throw new Refusal(
        'bad_configuration',
        `${quote(path, 300)} holds other files. Name an empty folder, or an earlier export.`,
      );
    const fittingIndex = async (): Promise<ExportIndex | null> => {
      const index = await readIndex(path);
      if (index) requireFit(index);
      return index;
    };
    await fittingIndex();
    const tables = join(path, 'tables');
    for (const folder of [path, tables]) await makeDirectory(folder);
    const lock = await open(join(tables, 'lock'), 'a+').catch((cause) =>
      Promise.reject(fileRefusal('write to', path, cause)),
    );
    try {
      if (!tryLock(lock.fd))
        throw new Refusal(
          'unavailable',
          `Another export is writing to ${quote(path, 300)}. Wait for it to end.`,
        );
      // Another export may have ended just before the lock was taken.
      const index = await fittingIndex();
      const freezer = await Freezer.open(tables);
      // A frame that has lost its other half cannot be read, and its chunks are fetched again.
      const frames = Math.min(freezer.head(CHUNKS), freezer.head(CHUNK_ADDRESSES));
      for (const table of [CHUNKS, CHUNK_ADDRESSES]) await freezer.truncateHead(table, frames);
      return await write(new ExportFolder(path, freezer, index));
    } finally {
      await lock.close();
    }
  }

  /** To read. Nothing in it is changed, also if it is damaged. */
  static async open(path: string): Promise<Export> {
    const index = await readIndex(path);
    if (!index)
      throw new Refusal(
        'not_found',
        `${quote(path, 300)} has no export.json. Name a folder that "skep export" has written.`,
      );
    return new ExportFolder(
      path,
      await Freezer.open(join(path, 'tables'), { readOnly: true }),
      index,
    ) as Export;
  }

  /** Reads back what earlier exports wrote. The chunks' bytes are nearly all of it. */
  async requireIntact({ bytes }: { bytes: boolean }): Promise<void> {
    for (const table of this.freezer.tableNames.filter((name) => bytes || name !== CHUNKS)) {
      const cause = await this.freezer.damageIn(table);
      if (!cause) continue;
      const problem = `The export in ${quote(this.path, 300)} is damaged in its table ${table}, and could not be restored.`;
      throw new Refusal('archive_damaged', `${problem} Keep it, and export into a new folder.`, { cause });
    }
  }

  get frameCount(): number {
    return this.freezer.head(CHUNKS);
  }

  async frame(number: number): Promise<Chunk[]> {
    const [named, bodies] = [
      await this.addressesIn(number),
      decode(frameBodies, at(await this.freezer.read(CHUNKS, number, 1), 0), 'frame'),
    ];
    if (named.length !== bodies.length)
      throw new Refusal(
        'archive_damaged',
        `Frame ${number} of the chunks has not as many bodies as addresses.`,
      );
    return bodies
      .map((body, index) => ({ ...body, address: at(named, index) }))
      .filter(({ address }) => !address.equals(DROPPED));
  }

  async addressesIn(number: number): Promise<Buffer[]> {
    return decode(addresses, at(await this.freezer.read(CHUNK_ADDRESSES, number, 1), 0), 'addresses');
  }

  /** Returns the frame's number. */
  async addFrame(chunks: Chunk[]): Promise<number> {
    const number = this.frameCount;
    await this.freezer.modify(async (append) => {
      await append(CHUNKS, number, [encode(frameBodies, chunks)]);
      await append(CHUNK_ADDRESSES, number, [
        encode(
          addresses,
          chunks.map(({ address }) => address),
        ),
      ]);
    });
    return number;
  }

  /**
   * Rewrites both tables without these chunks, given by frame. The addresses go first, so that every frame can be
   * read if this is cut off, and `hasRemnants` then finds the bodies that are left.
   */
  async dropChunks(byFrame: ReadonlyMap<number, Buffer[]>): Promise<void> {
    const blanks = new Map<number, boolean[]>();
    await this.freezer.migrate(CHUNK_ADDRESSES, (item, frame) => {
      const named = decode(addresses, this.sound(item), 'addresses');
      const kept = named.map((address) =>
        byFrame.get(frame)?.some((gone) => gone.equals(address)) ? DROPPED : address,
      );
      const isBlank = kept.map((address) => address.equals(DROPPED));
      if (isBlank.includes(true)) blanks.set(frame, isBlank);
      return encode(addresses, kept);
    });
    await this.freezer.migrate(CHUNKS, (item, frame) => {
      const isBlank = blanks.get(frame);
      if (!isBlank) return this.sound(item);
      const bodies = decode(frameBodies, this.sound(item), 'frame');
      return encode(
        frameBodies,
        bodies.map((body, index) => (isBlank[index] ? { span: 0n, payload: EMPTY } : body)),
      );
    });
  }

  async hasRemnants(): Promise<boolean> {
    for (let frame = 0; frame < this.frameCount; frame++) {
      const named = await this.addressesIn(frame);
      if (!named.some((address) => address.equals(DROPPED))) continue;
      const bodies = decode(frameBodies, at(await this.freezer.read(CHUNKS, frame, 1), 0), 'frame');
      if (bodies.some(({ payload }, index) => payload.length > 0 && at(named, index).equals(DROPPED)))
        return true;
    }
    return false;
  }

  /** The index goes last, so an export that is cut off leaves the one before it whole. */
  async commit(index: ExportIndex, checkpoint: { size: number; checkpoint: string } | null): Promise<void> {
    await this.freezer.sync();
    // The logs that the new index describes are synced, and were checked to extend those of the old one.
    await writeDurably(
      join(this.path, 'export.json'),
      `${JSON.stringify(exportIndex.toJson({ skepExport: index.manifest.challenged ? EXPORT_VERSION : 1, ...index }), null, 2)}\n`,
    );
    await makeDirectory(join(this.path, 'checkpoints'));
    // An earlier one of this size has the same root, since the history is the same.
    if (checkpoint)
      await writeDurably(join(this.path, 'checkpoints', `${checkpoint.size}.txt`), checkpoint.checkpoint);
  }

  /** `index` stands in for an export.json that is not written yet. */
  asSource(index = this.index): AuditSource {
    const { manifest: described, chunksThrough } = index as ExportIndex;
    return {
      manifest: async () => described,
      log: (name) => ({ name, read: (from, to) => this.logs.read(name, from, to) }),
      exported: { checkpoints: () => this.checkpoints(), frames: () => chunksThrough && this.frames() },
    };
  }

  private sound(item: Buffer | null): Buffer {
    if (item) return item;
    throw new Refusal(
      'archive_damaged',
      `The export in ${quote(this.path, 300)} has damaged chunks. Export into a new folder, and delete this one.`,
    );
  }

  private async *frames(): AsyncGenerator<Chunk[]> {
    for (let number = 0; number < this.frameCount; number++) yield await this.frame(number);
  }

  private async *checkpoints(): AsyncGenerator<{ name: string; note: string }> {
    for (const file of await readdir(join(this.path, 'checkpoints')).catch(() => [])) {
      if (file.endsWith('.txt'))
        yield {
          name: `checkpoints/${file}`,
          note: await readTextFile(join(this.path, 'checkpoints', file), 'checkpoint', NOTE_BYTES_MAX / 1024),
        };
    }
  }
}

async function readIndex(folder: string): Promise<ExportIndex | null> {
  const path = join(folder, 'export.json');
  if (!existsSync(path)) return null;
  const text = await readTextFile(path, 'index of the export', INDEX_FILE_BYTES_MAX / 1024);
  try {
    const json = readObject(parseJson(text, 'It', 2_000_000), 'export');
    if (json.skepExport !== 1 && json.skepExport !== EXPORT_VERSION)
      throw new Error(
        `It has version ${json.skepExport}, and this Skep reads up to ${EXPORT_VERSION}. Upgrade it.`,
      );
    return decodeJson(exportIndex, json, 'export');
  } catch (cause) {
    throw new Refusal('archive_damaged', `${quote(path, 300)} cannot be used. ${messageOf(cause)}`, {
      cause,
    });
  }
}
