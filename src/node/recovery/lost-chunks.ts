import { type Located, verifySlots } from '../../cluster/local-chunks.ts';
import type { NodeRunner } from '../../cluster/logs.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import { distinctByAddress } from '../../formats/swarm/chunk.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { entriesOf } from '../../projections/read-entries.ts';
import type { SlotFiles } from '../../storage/slot-files.ts';

type Search = { localstore: Localstore; nodeRunner: NodeRunner; hasher: Hasher };

const ENTRIES_PER_STEP = 250;
/** Chunks that are lost for good must not make every start read the whole log. */
const FRUITLESS_STEPS_MAX = 8;

/**
 * Chunks are also recorded as lost when their disk was only away, or not mounted. This looks in their old
 * slots, latest loss first, and records those that are there again. It returns how many.
 */
export async function findLostChunks(search: Search, files: SlotFiles): Promise<number> {
  const { localstore, nodeRunner } = search;
  const lostBefore = localstore.totals.lost;
  let [to, fruitless] = [nodeRunner.cursor.position, 0];
  while (to > 0 && localstore.totals.lost > 0 && fruitless < FRUITLESS_STEPS_MAX) {
    const [from, { lost }] = [Math.max(0, to - ENTRIES_PER_STEP), localstore.totals];
    for await (const { events } of entriesOf(nodeRunner.log, from, to))
      for (const event of events)
        if (event.type === 'ChunksLost') await recordIfThere(search, files, event.chunks);
    [to, fruitless] = [from, localstore.totals.lost < lost ? 0 : fruitless + 1];
  }
  return lostBefore - localstore.totals.lost;
}

async function recordIfThere(
  { localstore, nodeRunner, hasher }: Search,
  files: SlotFiles,
  lost: readonly { address: Buffer; slot: number }[],
): Promise<void> {
  const locations = await localstore.locate(lost.map(({ address }) => address));
  const sought = lost.flatMap((chunk, index): Located[] => {
    const location = locations[index];
    return location?.slot === null ? [{ ...chunk, span: location.span, length: location.length }] : [];
  });
  const verified = await verifySlots(files, hasher, sought);
  const found = distinctByAddress(sought.filter((_, index) => verified[index]));
  // The files may have been copied back a moment ago, and an event may name only what is synced.
  await files.sync(found.map(({ slot }) => slot));
  await nodeRunner.submit(async ({ space: { chunks } }) => {
    await chunks.load(
      found.map(({ address }) => address),
      found.map(({ slot }) => slot),
    );
    const places = found.filter(({ slot }) => !chunks.isSlotTaken(slot));
    if (places.length === 0) return null;
    return { type: 'ChunksFetched', addresses: places.map(({ address }) => address), places };
  });
}
