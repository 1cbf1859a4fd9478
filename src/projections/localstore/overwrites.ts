import { decode, encode, uint64 } from '../../codec/codec.ts';
import type { StampRefId } from '../../events/localstore.ts';
import type { Postage } from '../../formats/swarm/stamp.ts';
import { released } from '../../rules/localstore/chunks.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { readRow } from '../../storage/keys.ts';
import { evictErased } from './erasure-events.ts';
import { localKeys, slotOccupantRecord } from './rows.ts';
import type { Workspace } from './workspace.ts';

// In a mutable batch the newest stamp for a slot wins, in whatever order stamps arrive. Chunks of one
// bucket share their first 16 bits and so their replicas: whoever has the winner has the loser.

/**
 * Releases the older stamp of each of these slots, which may be the one that has just been stored. The
 * newer stamp in the node's log allows that, and the released chunk stays as cache.
 */
export async function settleOverwrites(
  space: Workspace,
  { batchId, slots }: Pick<Postage, 'batchId' | 'slots'>,
): Promise<void> {
  const { source, rows, chunks } = space;
  await source.getMany(
    slots.map(({ address, position }) => localKeys.slotOccupant(batchId, address, position)),
  );
  for (const slot of slots) {
    const key = localKeys.slotOccupant(batchId, slot.address, slot.position);
    const rival = await readRow(source, key, slotOccupantRecord);
    const wins = !rival || slot.timestamp > rival.timestamp;
    if (wins) await rows.put(key, encode(slotOccupantRecord, slot));
    if (!rival || (rival.timestamp === slot.timestamp && rival.address.equals(slot.address))) continue;

    const { address, timestamp } = wins ? rival : slot;
    await chunks.load([address]);
    chunks.update(
      address,
      (chunk) =>
        chunk &&
        released(chunk, { batchId, timestamp }, { unwanted: false, nextTick: () => chunks.nextTick() }),
    );
    await evictErased(space, [address]);
    const known = await readRow(source, localKeys.overwritten(batchId, address), uint64);
    if (known === null || timestamp > known)
      await rows.put(localKeys.overwritten(batchId, address), encode(uint64, timestamp));
  }
}

/** Once the batch has expired, and before the chunks' stamp references go. */
export async function forgetOverwrites(
  { rows, chunks }: Workspace,
  batchId: Buffer,
  addresses: readonly Buffer[],
): Promise<void> {
  for (const address of addresses) {
    await rows.put(localKeys.overwritten(batchId, address), null);
    for (const stampRef of chunks.get(address)?.stampRefs ?? []) {
      if (stampRef.batchId.equals(batchId))
        await rows.put(localKeys.slotOccupant(batchId, address, stampRef.position), null);
    }
  }
}

export async function notOverwritten<T extends StampRefId>(source: RowSource, stampRefs: T[]): Promise<T[]> {
  const values = await source.getMany(
    stampRefs.map(({ batchId, address }) => localKeys.overwritten(batchId, address)),
  );
  return stampRefs.filter(({ timestamp }, index) => {
    const value = values[index];
    return !value || timestamp > decode(uint64, value, 'timestamp');
  });
}

/** Those of the stamps whose slot no later stamp has taken, as far as this node has seen. */
export async function withoutNewerStamp<T extends StampRefId & { position: number }>(
  source: RowSource,
  stamps: T[],
): Promise<T[]> {
  const values = await source.getMany(
    stamps.map(({ batchId, address, position }) => localKeys.slotOccupant(batchId, address, position)),
  );
  return stamps.filter(({ timestamp }, index) => {
    const value = values[index];
    return !value || timestamp >= decode(slotOccupantRecord, value, 'row').timestamp;
  });
}
