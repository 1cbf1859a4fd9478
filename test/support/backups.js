import { createHash } from 'node:crypto';
import { cpSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { NodeProcess } from '../../harness/node.js';
import { seededBytes } from './data.js';

export function copyOf(folder, ...without) {
  const copy = join(scratchFolder(), "the copy's folder");
  cpSync(folder, copy, { recursive: true });
  for (const part of without) rmSync(join(copy, part), { recursive: true });
  return copy;
}

/** The hash of each file in a folder, by its path. */
export function filesIn(folder) {
  const files = readdirSync(folder, { recursive: true }).filter((path) =>
    statSync(join(folder, path)).isFile(),
  );
  const hashOf = (path) =>
    createHash('sha256')
      .update(readFileSync(join(folder, path)))
      .digest('hex');
  return Object.fromEntries(files.map((path) => [path, hashOf(path)]));
}

/**
 * One stopped node with two files. `backup` is an export, and `earlier` a copy of its data folder, both
 * from between the two uploads. `laterBackup` has both files.
 */
export async function nodeAheadOfBackup() {
  const node = await NodeProcess.start({ 'stamp-shards': 1, 'message-shards': 1 });
  const [batch, backup, laterBackup] = [await node.buyBatch(), scratchFolder(), scratchFolder()];
  const store = async (seed) => {
    const content = seededBytes(20_000, seed);
    return { content, reference: await node.upload(batch, content) };
  };
  const first = await store('first');
  await node.skep('export', backup, '--chunks');
  await node.stop();
  const earlier = copyOf(node.dataDir);
  await node.start();
  const second = await store('second');
  await node.skep('export', laterBackup, '--chunks');
  await node.stop();
  return { dataDir: node.dataDir, earlier, backup, laterBackup, batch, first, second };
}
