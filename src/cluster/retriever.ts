import { firstValueFrom, from, timeout } from 'rxjs';
import { hex } from '../base/bytes.ts';
import { at, groupBy, slices } from '../base/collections.ts';
import { isRefusal, orThrow, Refusal } from '../base/refusal.ts';
import type { Hasher } from '../formats/swarm/chunk.ts';
import {
  type Chunk,
  type ChunkBody,
  chunkMissing,
  chunkOutOfReach,
  distinctByAddress,
} from '../formats/swarm/chunk.ts';
import { type ChunkRead, isFound, type Missing } from '../formats/swarm/verified-chunks.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Member } from '../rules/ledger/state.ts';
import { retrievalPrice } from '../rules/localstore/sync.ts';
import type { LocalChunks, LocalRead } from './local-chunks.ts';
import type { Peers } from './peers.ts';
import type { Messenger } from './protocol/endpoint.ts';
import { VALIDATOR } from './protocol/endpoints.ts';
import { canStore } from './protocol/roles.ts';
import { frameChunks } from './protocol/stamped-chunks.ts';
import { HOPS_MAX, SYNCER } from './protocol/sync.ts';
import type { Priority } from './scheduler.ts';
import { sendTally } from './tallies.ts';

export type RetrieverDeps = {
  ledger: Ledger;
  messenger: Messenger;
  peers: Peers;
  chunks: LocalChunks;
  hasher: Hasher;
  throughput: { downloaded: number };
};

/** The search for one chunk. `silent` counts those of its nearest members that gave no answer. */
export type Search = {
  address: Buffer;
  chunk: Chunk | null;
  lost: boolean;
  silent: number;
  isOverdue?: true;
};
type Pending = Search & { untried: Member[]; nearest: readonly Member[] };

export type SearchOptions = {
  priority: Priority;
  hops?: number;
  except?: Buffer;
  timeoutMs?: number | undefined;
};
/** After `timeoutMs`, what other members have not delivered counts as out of reach. */
export type FindOptions = { cache: boolean; priority?: Priority; timeoutMs?: number | undefined };

/** Up to this many members, a chunk that is not where it belongs is sought on all of them. */
const SMALL_CLUSTER = 32;
const CACHING_CHUNKS_MAX = 4096;

/** Finds chunks, on this node or wherever else they are. */
export class Retriever {
  private caching = 0;

  constructor(private readonly deps: RetrieverDeps) {}

  /** Every chunk, verified and in order, or a refusal that says why one cannot be had. */
  async fetch(addresses: Buffer[], options: { cache: boolean }): Promise<Chunk[]> {
    const reads = await this.find(addresses, options);
    const missing = reads.findIndex((read) => typeof read === 'string');
    if (missing >= 0) throw chunkMissing(at(addresses, missing), reads[missing] === 'lost');
    return reads as Chunk[];
  }

  /** As `fetch`, but it throws only if the members that could tell do not answer. */
  async find(addresses: Buffer[], options: FindOptions): Promise<LocalRead[]> {
    return (await this.findEach(addresses, options)).map((read) => orThrow(read));
  }

  /** As `find`, but a chunk that is out of reach has its refusal in its place, so that it can be rebuilt. */
  async findEach(addresses: Buffer[], options: FindOptions): Promise<ChunkRead[]> {
    const reads = await this.locate(addresses, options);
    for (const read of reads) if (isFound(read)) this.deps.throughput.downloaded += read.payload.length;
    return reads;
  }

  private async locate(
    addresses: Buffer[],
    { cache, priority = 'top', timeoutMs }: FindOptions,
  ): Promise<ChunkRead[]> {
    const reads = await this.deps.chunks.readLeaves(addresses);
    const missing = addresses.filter((_, index) => typeof reads[index] === 'string');
    if (missing.length === 0) return reads;
    const searches = await this.search(missing, { priority, timeoutMs });
    if (cache && canStore(this.deps.messenger.roles))
      void this.cache(searches.flatMap(({ chunk }) => chunk ?? []));
    let next = 0;
    return reads.map((read) => {
      if (typeof read !== 'string') return read;
      const search = at(searches, next++);
      return search.chunk ?? this.whyMissing({ ...search, lost: search.lost || read === 'lost' });
    });
  }

  /** What one member has itself, unverified: an auditor hashes it. */
  async readFrom(overlay: Buffer, addresses: Buffer[]): Promise<(ChunkBody | 'absent')[]> {
    const { peers, ledger, messenger } = this.deps;
    const frames = [...slices(addresses, frameChunks(messenger.bus.payloadBytesMax))].map(async (frame) => {
      const request = {
        ...peers.signFor(overlay, Buffer.concat(frame)),
        addresses: frame,
        hops: 0,
        ledgerSize: ledger.size,
        priority: 'low',
      } as const;
      const { found, bodies } = await peers.ask(overlay, SYNCER.retrieve, request);
      return frame.map((_, index) => bodies[found.indexOf(index)] ?? 'absent');
    });
    return (await Promise.all(frames)).flat();
  }

  /** Asks the other members, nearest first, in one batch per member and round. */
  async search(addresses: Buffer[], options: SearchOptions): Promise<Search[]> {
    const searches = addresses.map((address) => this.plan(address, options.except));
    const asking = this.askInRounds(searches, options);
    if (options.timeoutMs === undefined) return asking;
    const overdue = (): Search[][] => {
      for (const search of searches) search.untried = [];
      return [searches.map((search) => ({ ...search, isOverdue: true }))];
    };
    return firstValueFrom(from(asking).pipe(timeout({ first: options.timeoutMs, with: overdue })));
  }

  private async askInRounds(searches: Pending[], options: SearchOptions): Promise<Search[]> {
    const size = frameChunks(this.deps.messenger.bus.payloadBytesMax);
    for (let open = searches; ; ) {
      open = open.filter(({ chunk, untried }) => !chunk && untried.length > 0);
      if (open.length === 0) return searches;
      const shares = [...groupBy(open, ({ untried }) => untried.shift() as Member)];
      await Promise.all(
        shares.flatMap(([member, share]) =>
          [...slices(share, size)].map((frame) => this.ask(member, frame, options)),
        ),
      );
    }
  }

  /** Stores fetched chunks as cache, or with `repairsOnly` just those whose bytes are lost here. */
  async keep(chunks: Chunk[], { repairsOnly }: { repairsOnly: boolean }): Promise<void> {
    const distinct = distinctByAddress(chunks);
    if (distinct.length === 0) return;
    const addresses = distinct.map(({ address }) => address);
    await this.deps.chunks.stage(distinct, (ticket) =>
      this.deps.messenger.ask(VALIDATOR.keep, { ticket, addresses, repairsOnly }),
    );
  }

  /** A download neither waits for the cache nor fails with it. */
  private async cache(chunks: Chunk[]): Promise<void> {
    if (this.caching > CACHING_CHUNKS_MAX) return;
    this.caching += chunks.length;
    await this.keep(chunks, { repairsOnly: false }).catch(() => {});
    this.caching -= chunks.length;
  }

  private plan(address: Buffer, except: Buffer | undefined): Pending {
    const { ledger, peers } = this.deps;
    const { placement, current } = ledger.roster;
    const order = placement.byDistance(address);
    const nearest = order.slice(0, placement.copies);
    // After the replicas come their fallback replicas, and then whoever has chunks still to hand over.
    const mayHave = ({ overlay }: Member): boolean =>
      canStore(peers.rolesOf(overlay)) &&
      (current.length <= SMALL_CLUSTER || Boolean(peers.presenceOf(overlay).last?.unsynced));
    const untried = [
      ...new Set([...order.slice(0, 2 * placement.copies), ...current.filter(mayHave)]),
    ].filter(
      ({ overlay }) =>
        peers.isWorthAsking(overlay) && !overlay.equals(peers.overlay) && !except?.equals(overlay),
    );
    const silent = nearest.filter(({ overlay }) => !peers.isWorthAsking(overlay)).length;
    return { address, chunk: null, lost: false, silent, untried, nearest };
  }

  private async ask(
    member: Member,
    searches: Pending[],
    { priority, hops = HOPS_MAX }: SearchOptions,
  ): Promise<void> {
    const { peers, ledger, hasher, messenger } = this.deps;
    const { overlay } = member;
    const addresses = searches.map(({ address }) => address);
    const request = {
      ...peers.signFor(overlay, Buffer.concat(addresses)),
      addresses,
      hops,
      ledgerSize: ledger.size,
      priority,
    };
    try {
      const { found, bodies, lost } = await peers.ask(overlay, SYNCER.retrieve, request);
      const tally = { peer: overlay, spent: 0, faults: 0 };
      for (const [index, chunk] of (await hasher.hash(bodies)).entries()) {
        const search = searches[found[index] ?? -1];
        if (search && !search.chunk && search.address.equals(chunk.address)) {
          search.chunk = chunk;
          tally.spent += retrievalPrice(overlay, chunk.address);
        } else {
          tally.faults++;
        }
      }
      // Only downloads are priced. Repairs are sync.
      if (priority !== 'top') tally.spent = 0;
      if (tally.spent + tally.faults > 0) sendTally(messenger, tally);
      for (const search of searches) search.lost ||= lost || tally.faults > 0;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      for (const search of searches) search.silent += Number(search.nearest.includes(member));
    }
  }

  private whyMissing({ address, lost, silent, isOverdue }: Search): Missing {
    if (isOverdue)
      return new Refusal(
        'unavailable',
        `Chunk ${hex(address)} did not arrive in the time that was given. Allow more.`,
      );
    // An acknowledged chunk is on a majority, so only a silent majority can hide one.
    if (silent >= this.deps.ledger.roster.placement.majority || (lost && silent > 0))
      return chunkOutOfReach(address);
    return lost ? 'lost' : 'absent';
  }
}
