import { at, groupBy } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { OWNER_CHUNKS } from '../../cluster/protocol/endpoints.ts';
import { rootCopiesAt } from '../../cluster/root-copies.ts';
import { addressIn, type Chunk, chunkMissing } from '../../formats/swarm/chunk.ts';
import type { FetchChunks } from '../../formats/swarm/joiner.ts';
import {
  addressOfSealed,
  feedUpdateAddress,
  type OwnerChunk,
  type Seal,
} from '../../formats/swarm/owner-chunk.ts';
import { replicaAddresses, replicasOf } from '../../formats/swarm/redundancy/replicas.ts';
import { shardOf } from '../../log/names.ts';
import type { Services } from '../services.ts';

/** A single-owner chunk, with the chunk that it wraps. */
export type SealedChunk = Seal & { chunk: Chunk };
export type Feed = { owner: Buffer; topic: Buffer };

const FEED_INDEX_BITS = 47;
const PROBES_PER_ROUND = 32;

/** What each address stands for now. A record counts only if its signature gives that address. */
async function lookUp({ issuers, ledger }: Services, addresses: Buffer[]): Promise<(OwnerChunk | null)[]> {
  const found = new Map<Buffer, OwnerChunk | null>();
  const asks = [
    ...groupBy(addresses, (address) => shardOf(address, ledger.cluster.stampShards)).values(),
  ].map(async (group) => {
    const { chunks } = await issuers.ask(at(group, 0), OWNER_CHUNKS.read, { addresses: group });
    for (const [index, address] of group.entries()) found.set(address, chunks[index] ?? null);
  });
  await Promise.all(asks);
  return addresses.map((address) => found.get(address) ?? null);
}

export async function readOwnerChunk(
  services: Services,
  address: Buffer,
  fetch: FetchChunks,
): Promise<SealedChunk | null> {
  const [record] = await lookUp(services, [address]);
  if (!record) return readReplica(services, address, fetch);
  if (!addressOfSealed(record)?.equals(address)) throw chunkMissing(address, true);
  return {
    identifier: record.identifier,
    signature: record.signature,
    chunk: at(await fetch([record.wrapped], 'root'), 0),
  };
}

/** Bee's replicas follow from their root, so they are signed when they are asked for, and never stored. */
async function readReplica(
  services: Services,
  address: Buffer,
  fetch: FetchChunks,
): Promise<SealedChunk | null> {
  const [record] = await rootCopiesAt(services, [address]);
  if (!record || !replicaAddresses(record.root, record.level).some((each) => each.equals(address)))
    return null;
  const root = at(await fetch([record.root], 'root'), 0);
  return replicasOf(root, record.level).find((replica) => replica.address.equals(address)) ?? null;
}

/** The last of the updates that follow one another from `after` on. It probes many indexes in each round. */
export async function latestFeedUpdate(
  services: Services,
  feed: Feed,
  fetch: FetchChunks,
  after = 0,
): Promise<SealedChunk & { index: number }> {
  let [present, absent] = [after - 1, after + 2 ** FEED_INDEX_BITS];
  let probes = Array.from({ length: FEED_INDEX_BITS }, (_, bit) => after + 2 ** bit - 1);
  while (absent - present > 1) {
    const firstAbsent = (
      await lookUp(
        services,
        probes.map((index) => feedUpdateAddress(feed, index)),
      )
    ).indexOf(null);
    present = (firstAbsent < 0 ? probes.at(-1) : probes[firstAbsent - 1]) ?? present;
    absent = probes[firstAbsent] ?? absent;
    const step = Math.ceil((absent - present) / (PROBES_PER_ROUND + 1));
    probes = Array.from({ length: PROBES_PER_ROUND }, (_, number) => present + (number + 1) * step).filter(
      (index) => index < absent,
    );
  }
  const update =
    present < after ? null : await readOwnerChunk(services, feedUpdateAddress(feed, present), fetch);
  if (!update)
    throw new Refusal('not_found', 'No update found: the feed has none yet. Check its owner and topic.');
  return { ...update, index: present };
}

/** An update is the root of its content, or in Bee's first form a time and then a reference to it. */
export async function contentOfUpdate(
  { chunk }: SealedChunk,
  fetch: FetchChunks,
): Promise<{ reference: Buffer; root: Chunk; version: 'v1' | 'v2' }> {
  const reference = chunk.payload.subarray(8);
  if (reference.length === 32 || reference.length === 64) {
    const named = await fetch([addressIn(reference)], 'root').catch((error) =>
      isRefusal(error, 'not_found') ? null : Promise.reject(error),
    );
    if (named) return { reference, root: at(named, 0), version: 'v1' };
  }
  return { reference: chunk.address, root: chunk, version: 'v2' };
}
