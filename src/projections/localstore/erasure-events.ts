import { EMPTY } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import { encode, uint, uint64 } from '../../codec/codec.ts';
import type { NodeEvent } from '../../events/localstore.ts';
import { released } from '../../rules/localstore/chunks.ts';
import { checkErasedStamps, checkProgress } from '../../rules/localstore/stamp-references.ts';
import { readRow } from '../../storage/keys.ts';
import { isVoided } from '../erasures.ts';
import { localKeys } from './rows.ts';
import type { Workspace } from './workspace.ts';

// An erased chunk goes as soon as nothing holds it, however it came to be here, and its slot is overwritten.

export async function eraseChunks(space: Workspace, event: NodeEvent<'ChunksErased'>): Promise<void> {
  const { source, rows, chunks } = space;
  const { addresses, stamps } = event;
  orThrow(checkErasedStamps(event));
  await Promise.all([chunks.load(addresses), source.getMany(addresses.map(localKeys.erased))]);
  for (const address of addresses) await rows.put(localKeys.erased(address), EMPTY);
  if (stamps) await voidStamps(space, addresses, stamps);
  await evictErased(space, addresses);
}

async function voidStamps(
  { source, rows, chunks }: Workspace,
  addresses: readonly Buffer[],
  { batchId, through }: { batchId: Buffer; through: bigint },
): Promise<void> {
  const keys = addresses.map((address) => localKeys.erasedStamp(batchId, address));
  const earlier = await source.getMany(keys);
  await rows.put(localKeys.erasedStamp(batchId), EMPTY);
  const terms = { unwanted: false, nextTick: (): number => chunks.nextTick() };
  for (const [index, address] of addresses.entries()) {
    if (!isVoided(earlier[index], through)) await rows.put(at(keys, index), encode(uint64, through));
    for (const { timestamp } of chunks.get(address)?.stampRefs ?? [])
      if (timestamp <= through)
        chunks.update(address, (chunk) => chunk && released(chunk, { batchId, timestamp }, terms));
  }
}

/** Call it for loaded chunks that may have become cache. The node's own `ChunksErased` allows their eviction. */
export async function evictErased(space: Workspace, addresses: readonly Buffer[]): Promise<void> {
  const { source, chunks } = space;
  const unheld = addresses.filter((address) => !chunks.get(address)?.stampRefs.length);
  const marks = await source.getMany(unheld.map(localKeys.erased));
  for (const address of unheld.filter((_, index) => marks[index])) {
    chunks.update(address, () => null);
    space.erases = true;
  }
}

export async function recordProgress(
  { source, rows }: Workspace,
  event: NodeEvent<'ErasuresFinished' | 'ReleasesFinished'>,
): Promise<void> {
  const key = localKeys.progress(event.type, event.log);
  orThrow(checkProgress(event, (await readRow(source, key, uint)) ?? 0));
  await rows.put(key, encode(uint, event.count));
}
