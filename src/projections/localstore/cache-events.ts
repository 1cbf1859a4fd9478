import { at } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import type { NodeEvent } from '../../events/localstore.ts';
import { checkIsCache, isCache, placed } from '../../rules/localstore/chunks.ts';
import { checkLoss } from '../../rules/localstore/stamp-references.ts';
import { evictErased } from './erasure-events.ts';
import { loadPlaces } from './stamp-reference-events.ts';
import type { Workspace } from './workspace.ts';

// What happens to chunks' bytes, whoever holds them. Each function checks before its first change.

export async function fetchChunks(
  space: Workspace,
  { addresses, places }: NodeEvent<'ChunksFetched'>,
): Promise<void> {
  await loadPlaces(space, addresses, places);
  for (const [index, address] of addresses.entries()) {
    space.chunks.update(address, (before) => {
      const chunk = placed(before, at(places, index));
      return isCache(chunk) ? { ...chunk, accessTick: space.chunks.nextTick() } : chunk;
    });
  }
  await evictErased(space, addresses);
}

export async function useCache(
  { chunks }: Workspace,
  { type, addresses }: NodeEvent<'ChunksAccessed' | 'ChunksEvicted'>,
): Promise<void> {
  await chunks.load(addresses);
  for (const address of addresses) orThrow(checkIsCache(address, chunks.get(address)));
  for (const address of addresses) {
    chunks.update(address, (chunk) =>
      chunk && type === 'ChunksAccessed' ? { ...chunk, accessTick: chunks.nextTick() } : null,
    );
  }
}

/** Lost cache is forgotten. Lost reserve keeps its stamp references and waits for repair. */
export async function loseChunks({ chunks }: Workspace, event: NodeEvent<'ChunksLost'>): Promise<void> {
  await chunks.load(event.chunks.map(({ address }) => address));
  orThrow(checkLoss(event, (address) => chunks.get(address)));
  for (const { address } of event.chunks) {
    chunks.update(address, (chunk) => (chunk && !isCache(chunk) ? { ...chunk, slot: null } : null));
  }
}
