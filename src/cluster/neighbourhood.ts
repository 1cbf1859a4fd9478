import { mapKey } from '../base/bytes.ts';
import { at, memoized } from '../base/collections.ts';
import { NO_UPLOAD } from '../formats/swarm/stamp.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import { decodeChunk } from '../projections/localstore/rows.ts';
import { isInNeighbourhood } from '../rules/ledger/incentives/draws.ts';
import type { StampRef, UploadStatus } from '../rules/localstore/chunks.ts';

export type Neighbourhood = { anchor: Buffer; depth: number };
/** `stampRefs` are those of uploads that have completed. Cache has none. */
export type NeighbourChunk = { address: Buffer; stampRefs: StampRef[] };

export const PAGE_CHUNKS = 64;

/** This node's chunks in a neighbourhood, in pages: from the anchor upwards, and then those below it. */
export async function* chunksAround(
  localstore: Localstore,
  neighbourhood: Neighbourhood,
): AsyncGenerator<NeighbourChunk[]> {
  const { anchor, depth } = neighbourhood;
  const lowest = Buffer.alloc(32);
  if (depth > 0) lowest.writeInt32BE(anchor.readInt32BE(0) & (-1 << (32 - depth)));
  const stretches: [from: Buffer, includes: (address: Buffer) => boolean][] = [
    [anchor, (address) => isInNeighbourhood(neighbourhood, address)],
    [lowest, (address) => Buffer.compare(address, anchor) < 0],
  ];
  for (const [from, includes] of stretches) {
    for (let start = from; ; ) {
      const addresses = (await localstore.addresses('retrieval', start, PAGE_CHUNKS)).filter(includes);
      if (addresses.length > 0) yield await withSettledStamps(localstore, addresses);
      if (addresses.length < PAGE_CHUNKS) break;
      start = Buffer.concat([at(addresses, PAGE_CHUNKS - 1), Buffer.of(0)]);
    }
  }
}

async function withSettledStamps(localstore: Localstore, addresses: Buffer[]): Promise<NeighbourChunk[]> {
  const statuses = new Map<string, Promise<UploadStatus | null>>();
  const isSettled = async (stampRef: StampRef): Promise<boolean> =>
    stampRef.uploadId.equals(NO_UPLOAD) ||
    (await memoized(statuses, mapKey(stampRef.batchId) + mapKey(stampRef.uploadId), () =>
      localstore.statusOf(stampRef),
    )) === 'kept';
  const chunks: NeighbourChunk[] = [];
  for (const [index, location] of (await localstore.locate(addresses)).entries()) {
    const stampRefs = location ? decodeChunk(location.row, 0).stampRefs : [];
    const settled = await Promise.all(stampRefs.map(isSettled));
    chunks.push({
      address: at(addresses, index),
      stampRefs: stampRefs.filter((_, number) => settled[number]),
    });
  }
  return chunks;
}
