import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { changingFiles } from '../storage/disk-errors.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { RocksStore } from '../storage/rocks-store.ts';
import { ScratchStore } from '../storage/scratch-store.ts';

/** A temporary folder, which is gone afterwards. */
export async function withScratchFolder<T>(use: (directory: string) => Promise<T>): Promise<T> {
  const directory = await changingFiles(tmpdir(), () => mkdtemp(join(tmpdir(), 'skep-audit-')));
  // This process has just made the folder, and all in it can be derived again.
  return use(directory).finally(() => rm(directory, { recursive: true, force: true }));
}

export function withScratchStore<T>(use: (store: KeyValueStore) => Promise<T>): Promise<T> {
  return withScratchFolder(async (directory) => {
    const store = new ScratchStore(await RocksStore.open(directory, { isScratch: true }));
    return use(store).finally(() => store.close());
  });
}
