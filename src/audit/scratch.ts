import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isRefusal, messageOf, quote, Refusal } from '../base/refusal.ts';
import { changingFiles } from '../storage/disk-errors.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { registerSpaces } from '../storage/keys.ts';
import { RocksStore } from '../storage/rocks-store.ts';
import { ScratchStore } from '../storage/scratch-store.ts';

export const SCRATCH_SPACES = registerSpaces({
  auditedAnchor: 0xf0,
  auditedUpload: 0xf1,
  exportedChunk: 0xf2,
  attestationEntry: 0xf3,
  tokenHolder: 0xf6,
});

/** A temporary folder, which is gone afterwards. */
export async function withScratchFolder<T>(use: (directory: string) => Promise<T>): Promise<T> {
  const directory = await changingFiles(tmpdir(), () => mkdtemp(join(tmpdir(), 'skep-audit-')));
  // This process has just made the folder, and all in it can be derived again.
  return use(directory).finally(() => rm(directory, { recursive: true, force: true }));
}

export function withScratchStore<T>(use: (store: KeyValueStore) => Promise<T>): Promise<T> {
  return withScratchFolder(async (directory) => {
    const rocks = await RocksStore.open(directory, { isScratch: true }).catch((cause) => {
      if (isRefusal(cause, 'bad_configuration')) throw cause;
      const problem = `Cannot keep temporary files in ${quote(tmpdir(), 300)}. ${messageOf(cause)}`;
      const reason = isRefusal(cause) ? cause.reason : 'internal';
      throw new Refusal(reason, `${problem} TMPDIR can name another folder.`, { cause });
    });
    const store = new ScratchStore(rocks);
    return use(store).finally(() => store.close());
  });
}
