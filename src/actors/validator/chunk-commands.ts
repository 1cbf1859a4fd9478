import { setTimeout as delay } from 'node:timers/promises';
import { at, slices } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { LocalChunks } from '../../cluster/local-chunks.ts';
import type { Messenger, RequestOf } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { NodeEvent, Place } from '../../events/localstore.ts';
import { isVaultBatch } from '../../formats/swarm/stamp.ts';
import { UnsettledAppend } from '../../log/append.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import type { LocalstoreDraft } from '../../projections/localstore/localstore-draft.ts';
import { isCache } from '../../rules/localstore/chunks.ts';
import type { StateCheck } from '../service.ts';
import type { Observations } from './observations.ts';
import type { ReleaseCommandDeps } from './release-commands.ts';
import { erasePage, recordProgress, settleVaultUploads } from './release-commands.ts';

export type ChunkCommandDeps = ReleaseCommandDeps & {
  messenger: Messenger;
  chunks: LocalChunks;
  localstore: Localstore;
  reserveCapacity: number;
};

type Placing = NodeEvent<'ChunksStored' | 'ChunksFetched'>;

const SETTLES_DEBTS: NodeEvent['type'][] = [
  'ChequeIssued',
  'ChequeReceived',
  'AllowanceGiven',
  'AllowanceTaken',
];

export function chunkEndpoints(
  deps: ChunkCommandDeps,
  observations: Observations,
  requireValidating: StateCheck,
): ServiceEndpoint[] {
  const { messenger } = deps;
  const done = (): Record<string, never> => ({});
  const appending: Messenger['answer'] = (endpoint, handler) =>
    messenger.answer(endpoint, (request) => {
      requireValidating();
      return handler(request);
    });
  return [
    appending(VALIDATOR.store, (request) => storeChunks(deps, request).then(done)),
    appending(VALIDATOR.keep, (request) => keepChunks(deps, request).then(done)),
    appending(VALIDATOR.evict, async (request) => ({
      evicted: await evictChunks(deps, request, (address) => observations.isTouched(address)),
    })),
    messenger.answer(VALIDATOR.recordDamage, () => observations.recordDamage().then(done)),
    appending(VALIDATOR.record, ({ event }) => recordEvent(deps, event).then(done)),
    appending(VALIDATOR.progress, (request) => recordProgress(deps, request).then(done)),
    appending(VALIDATOR.erase, async (request) => ({ found: await erasePage(deps, request) })),
    appending(VALIDATOR.settle, async (request) => ({ statuses: await settleVaultUploads(deps, request) })),
  ];
}

export function storeChunks(
  deps: ChunkCommandDeps,
  { ticket, postage, deferred }: RequestOf<typeof VALIDATOR.store>,
): Promise<void> {
  return recordStaged(deps, ticket, async ({ space: { chunks, totals, syncContext } }, places) => {
    // A peer that has not heard of the drain yet must not count a copy that is about to leave.
    if (syncContext().self.status === 'draining') {
      throw new Refusal('unavailable', 'This node is draining, and takes no more chunks. Use another.');
    }
    const room = deps.reserveCapacity - (totals.chunks - totals.gcSize);
    if (postage.slots.length > room) {
      const addresses = postage.slots.map(({ address }) => address);
      await chunks.load(addresses);
      const added = addresses.filter((address) => !chunks.get(address)?.stampRefs.length).length;
      if (added > Math.max(0, room)) {
        const problem = `The reserve is full: this node holds at most ${deps.reserveCapacity} paid chunks.`;
        throw new Refusal('storage_full', `${problem} Raise --reserve-capacity or add a node.`);
      }
    }
    return { type: 'ChunksStored', postage, places, deferred };
  });
}

export function keepChunks(
  deps: ChunkCommandDeps,
  { ticket, addresses, repairsOnly }: RequestOf<typeof VALIDATOR.keep>,
): Promise<void> {
  return recordStaged(deps, ticket, async ({ space: { chunks } }, places) => {
    if (addresses.length !== places.length) throw new Refusal('malformed', 'The ticket is for other chunks.');
    await chunks.load(addresses);
    const kept = [...addresses.keys()].filter(
      (index) => !repairsOnly || chunks.get(at(addresses, index))?.slot === null,
    );
    if (kept.length === 0) return null;
    return {
      type: 'ChunksFetched',
      addresses: kept.map((index) => at(addresses, index)),
      places: kept.map((index) => at(places, index)),
    };
  });
}

/** Frees each staged slot that the log does not come to name, but never one that it still may. */
async function recordStaged(
  { chunks, nodeRunner }: ChunkCommandDeps,
  ticket: number,
  propose: (draft: LocalstoreDraft, places: Place[]) => Promise<Placing | null>,
): Promise<void> {
  const places = chunks.take(ticket);
  let proposed: Placing | null = null;
  const settle = async (isAppended: boolean): Promise<void> => {
    if (isAppended && proposed?.places === places) return;
    const named = new Set(isAppended ? proposed?.places : []);
    const unnamed = places.filter((place) => !named.has(place)).map(({ slot }) => slot);
    // They may have been refused because they are erased.
    return chunks.free(unnamed, { overwrite: true });
  };
  try {
    await nodeRunner.submit(async (draft) => {
      proposed = await propose(draft, places);
      return proposed;
    });
  } catch (error) {
    if (error instanceof UnsettledAppend) void error.isAppended.then(settle);
    else await settle(false);
    throw error;
  }
  await settle(true);
}

/** An upload waits for the entry before its own, so one step's evictions go into several short ones. */
const EVICTIONS_PER_ENTRY = 50;

/** Beside uploads, eviction rests this many times as long as it works, unless the cache is growing. */
const REST_PER_WORK = 2;
const REST_MS_MAX = 50;

/**
 * Evicts only chunks that the node's log shows without any stamp reference, and their slots are reused only
 * once `ChunksEvicted` stands in that log. `isTouched` knows of reads that have not been recorded yet.
 */
export async function evictChunks(
  { nodeRunner, localstore }: ChunkCommandDeps,
  { candidates }: RequestOf<typeof VALIDATOR.evict>,
  isTouched: (address: Buffer) => boolean,
): Promise<number> {
  const { reserveSize, totals } = localstore;
  let evicted = 0;
  for (const some of slices(candidates, EVICTIONS_PER_ENTRY)) {
    const start = performance.now();
    const event = await nodeRunner.submit(async ({ space: { chunks } }) => {
      await chunks.load(some.map(({ address }) => address));
      const untouched = some.filter(({ address, accessTick }) => {
        const chunk = chunks.get(address);
        return chunk && isCache(chunk) && chunk.accessTick === accessTick && !isTouched(address);
      });
      const addresses = untouched.map(({ address }) => address);
      return addresses.length > 0 ? ({ type: 'ChunksEvicted', addresses } as const) : null;
    });
    evicted += event?.addresses.length ?? 0;
    const isCacheGrowing = localstore.totals.gcSize > totals.gcSize - evicted;
    if (localstore.reserveSize > reserveSize && !isCacheGrowing)
      await delay(Math.min(REST_MS_MAX, REST_PER_WORK * (performance.now() - start)));
  }
  return evicted;
}

const FOLLOWS_OTHER_LOGS: NodeEvent['type'][] = ['ChunksErased', 'ErasuresFinished', 'ReleasesFinished'];
const NAMES_SLOTS: NodeEvent['type'][] = ['ChunksStored', 'ChunksFetched', 'ChunksLost'];

export async function recordEvent({ nodeRunner }: ChunkCommandDeps, event: NodeEvent): Promise<void> {
  if (NAMES_SLOTS.includes(event.type)) {
    throw new Refusal(
      'not_permitted',
      `${event.type} names slots, so only this node's storage can propose it.`,
    );
  }
  if (SETTLES_DEBTS.includes(event.type))
    throw new Refusal(
      'not_permitted',
      `${event.type} settles a debt, so only this node's own SWAP can propose it.`,
    );
  if (FOLLOWS_OTHER_LOGS.includes(event.type))
    throw new Refusal(
      'not_permitted',
      `${event.type} follows from another log, so nobody can ask for it. Use "skep erase" or "skep rm".`,
    );
  if ((event.type === 'UploadKept' || event.type === 'UploadDropped') && isVaultBatch(event.batchId))
    throw new Refusal(
      'not_permitted',
      "Only a vault's own log says what becomes of its chunks. Remove the version instead.",
    );
  await nodeRunner.submit(() => event);
}
