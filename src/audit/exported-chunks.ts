import { at, slices } from '../base/collections.ts';
import type { Chunk } from '../formats/swarm/chunk.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { keyOf, numberBytes, trailingNumber } from '../storage/keys.ts';
import { type ExportFolder, FRAME_CHUNKS } from './export-folder.ts';
import { SCRATCH_SPACES } from './scratch.ts';

const FRAMES_CACHED_MAX = 64;

const frameKey = (address: Buffer): Buffer => keyOf(SCRATCH_SPACES.exportedChunk, address);

/** An export's chunks by address. The index is made anew in a scratch store, from the table of addresses. */
export class ExportedChunks {
  private readonly cached = new Map<number, Chunk[]>();

  private constructor(
    private readonly folder: ExportFolder,
    private readonly store: KeyValueStore,
  ) {}

  static async index(folder: ExportFolder, store: KeyValueStore): Promise<ExportedChunks> {
    const chunks = new ExportedChunks(folder, store);
    for (let frame = 0; frame < folder.frameCount; frame++)
      await chunks.note(await folder.addressesIn(frame), frame);
    return chunks;
  }

  async lacking(addresses: Buffer[]): Promise<Buffer[]> {
    const frames = await this.store.getMany(addresses.map(frameKey));
    return addresses.filter((_, index) => !frames[index]);
  }

  /** Null for one that is not there. */
  async framesOf(addresses: Buffer[]): Promise<(number | null)[]> {
    return (await this.store.getMany(addresses.map(frameKey))).map((value) => value && trailingNumber(value));
  }

  async add(chunks: Chunk[]): Promise<void> {
    for (const frame of slices(chunks, FRAME_CHUNKS))
      await this.note(
        frame.map(({ address }) => address),
        await this.folder.addFrame(frame),
      );
  }

  /** Null for one that is not there. Ask in the order in which they were stored, or each costs a read. */
  async get(addresses: Buffer[]): Promise<(Chunk | null)[]> {
    const chunks: (Chunk | null)[] = [];
    for (const [index, value] of (await this.store.getMany(addresses.map(frameKey))).entries()) {
      const frame = value && (await this.frame(trailingNumber(value)));
      chunks.push(frame?.find(({ address }) => address.equals(at(addresses, index))) ?? null);
    }
    return chunks;
  }

  private async frame(number: number): Promise<Chunk[]> {
    const frame = this.cached.get(number) ?? (await this.folder.frame(number));
    this.cached.set(number, frame);
    if (this.cached.size > FRAMES_CACHED_MAX) this.cached.delete(this.cached.keys().next().value as number);
    return frame;
  }

  private note(addresses: Buffer[], frame: number): Promise<void> {
    return this.store.write(
      addresses.map((address) => ({ key: frameKey(address), value: numberBytes(frame) })),
    );
  }
}
