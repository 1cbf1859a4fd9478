import { EMPTY } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { distinctByAddress } from '../../formats/swarm/chunk.ts';
import type { Placed } from '../../formats/swarm/joiner.ts';
import type { RootCopy } from '../../formats/swarm/redundancy/root-copy.ts';
import { RUN_SLOTS_MAX } from '../../formats/swarm/stamp.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { keyOf, numberBytes, registerSpaces } from '../../storage/keys.ts';

const SPACES = registerSpaces({ listedChunk: 0xf8, chunkInOrder: 0xf9, sharedChunk: 0xfa, copyOfRoot: 0xfb });

/** The chunks of a file that is being erased, and which of them other files have too. It lies on disk. */
export class ChunkList {
  private count = 0;

  constructor(private readonly store: KeyValueStore) {}

  /** Parents must come before their children. */
  async add(addresses: readonly Buffer[]): Promise<void> {
    await this.store.write(
      addresses.flatMap((address) => [
        { key: keyOf(SPACES.listedChunk, address), value: EMPTY },
        { key: keyOf(SPACES.chunkInOrder, this.count++), value: address },
      ]),
    );
  }

  /** The copies of roots that are listed already. */
  async addCopies(copies: readonly RootCopy[]): Promise<void> {
    await this.add(copies.map(({ copy }) => copy));
    await this.store.write(
      copies.map(({ root, copy }) => ({ key: keyOf(SPACES.copyOfRoot, root), value: copy })),
    );
  }

  /** Notes that another file of this batch has these chunks. Where they are its roots, it keeps their copies too. */
  async markShared(batchId: Buffer, { addresses, place }: Placed): Promise<void> {
    const listed = await this.store.getMany(addresses.map((address) => keyOf(SPACES.listedChunk, address)));
    const shared = addresses.filter((_, index) => listed[index]);
    const copies =
      place === 'root' ? await this.store.getMany(shared.map((root) => keyOf(SPACES.copyOfRoot, root))) : [];
    await this.store.write(
      [...shared, ...copies.filter((copy) => copy !== null)].map((address) => ({
        key: keyOf(SPACES.sharedChunk, batchId, address),
        value: EMPTY,
      })),
    );
  }

  async unshared(batchId: Buffer, addresses: readonly Buffer[]): Promise<Buffer[]> {
    const marks = await this.store.getMany(
      addresses.map((address) => keyOf(SPACES.sharedChunk, batchId, address)),
    );
    return addresses.filter((_, index) => !marks[index]);
  }

  /** Children come before their parents, so that an erasure which is cut off can still find the rest. */
  async *pages(): AsyncGenerator<Buffer[]> {
    for (let end = this.count; end > 0; end -= RUN_SLOTS_MAX) {
      const start = Math.max(0, end - RUN_SLOTS_MAX);
      const rows = await collect(
        this.store.scan({
          prefix: keyOf(SPACES.chunkInOrder),
          start: numberBytes(start),
          limit: end - start,
        }),
      );
      yield distinctByAddress(rows.map(({ value: address }) => ({ address }))).map(({ address }) => address);
    }
  }
}
