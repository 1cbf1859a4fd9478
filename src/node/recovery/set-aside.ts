import { existsSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { at } from '../../base/collections.ts';
import { messageOf, Refusal } from '../../base/refusal.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import { type Chunk, parseChunkBody, serializeChunkBody } from '../../formats/swarm/chunk.ts';
import { chunksMatching } from '../../formats/swarm/verified-chunks.ts';
import { changingFiles } from '../../storage/disk-errors.ts';
import { makeDirectory, syncDirectory, writeWhole } from '../../storage/durable-file.ts';
import { RocksStore } from '../../storage/rocks-store.ts';
import type { DataFolder } from '../data-folder.ts';

// A data folder's `set-aside/` keeps what its logs no longer account for. Only the operator deletes it.

/** Chunks by address, for which nothing pays. The node serves them, and never evicts them. */
export class SetAsideChunks {
  private constructor(
    private readonly store: RocksStore,
    private readonly hasher: Hasher,
  ) {}

  /** Null if no chunk has been set aside. */
  static async open(folder: DataFolder, hasher: Hasher): Promise<SetAsideChunks | null> {
    const directory = chunksPathIn(folder);
    if (!existsSync(directory)) return null;
    const store = await RocksStore.open(directory, { readOnly: true }).catch((cause) => {
      const remedy = 'Move that folder away to go on without them.';
      const problem = `The chunks that were set aside in ${directory} do not open (${messageOf(cause)}).`;
      throw new Refusal('internal', `${problem} ${remedy}`, { cause });
    });
    return new SetAsideChunks(store, hasher);
  }

  /** Adds to those of earlier restores, and resolves once all are synced. */
  static async add(folder: DataFolder, pages: AsyncIterable<Chunk[]>): Promise<number> {
    const directory = chunksPathIn(folder);
    await makeDirectory(directory);
    const store = await RocksStore.open(directory);
    let count = 0;
    try {
      for await (const chunks of pages) {
        await store.write(chunks.map((chunk) => ({ key: chunk.address, value: serializeChunkBody(chunk) })));
        count += chunks.length;
      }
      await store.sync();
    } finally {
      await store.close();
    }
    return count;
  }

  /** Verified. Null for one that is not there. */
  async get(addresses: readonly Buffer[]): Promise<(Chunk | null)[]> {
    const values = await this.store.getMany(addresses);
    return chunksMatching(
      this.hasher,
      addresses,
      values.map((value) => value && parseChunkBody(value)),
    );
  }

  close(): Promise<void> {
    return this.store.close();
  }
}

/** Where the files go that are set aside now. The folder is made by whoever first needs it. */
export function datedFolderIn(folder: DataFolder): string {
  return join(folder.pathOf('set-aside'), new Date().toISOString().replaceAll(':', ''));
}

/** Saves slots whose addresses nothing records, one after another in one file. Returns how many there were. */
export function saveUnnamedSlots(directory: string, pages: AsyncIterable<Buffer[]>): Promise<number> {
  return changingFiles(directory, async () => {
    let count = 0;
    for await (const slots of pages) {
      if (slots.length === 0) continue;
      await makeDirectory(directory);
      const file = await open(join(directory, 'unnamed.slots'), count === 0 ? 'wx' : 'r+', 0o600);
      await writeWhole(file, Buffer.concat(slots), count * at(slots, 0).length)
        .then(() => file.datasync())
        .finally(() => file.close());
      await syncDirectory(directory);
      count += slots.length;
    }
    return count;
  });
}

function chunksPathIn(folder: DataFolder): string {
  return join(folder.pathOf('set-aside'), 'chunks');
}
