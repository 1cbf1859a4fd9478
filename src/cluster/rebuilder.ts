import { at } from '../base/collections.ts';
import { asValue, Refusal } from '../base/refusal.ts';
import type { Chunk, Hasher } from '../formats/swarm/chunk.ts';
import type { FetchChunks } from '../formats/swarm/joiner.ts';
import type { RebuildOptions } from '../formats/swarm/redundancy/rebuild.ts';
import { type RecoveryOptions, recoveringFetch } from '../formats/swarm/redundancy/recovering-fetch.ts';
import { counterpartOf } from '../formats/swarm/redundancy/root-copy.ts';
import { isFound } from '../formats/swarm/verified-chunks.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import type { Messenger } from './protocol/endpoint.ts';
import { VALIDATOR } from './protocol/endpoints.ts';
import { canStore } from './protocol/roles.ts';
import type { FindOptions, Retriever } from './retriever.ts';
import { copiesOfRoots, type RootCopyDeps } from './root-copies.ts';

export type RebuilderDeps = RootCopyDeps & {
  hasher: Hasher;
  messenger: Messenger;
  localstore: Localstore;
  retriever: Retriever;
};
export type ReadOptions = FindOptions & Pick<RecoveryOptions, 'strategy' | 'fallback' | 'replicaLevel'>;

const STORING_CHUNKS_MAX = 4096;

/** Reads files, and makes again the chunks that no member can give, from parities and from copies of roots. */
export class Rebuilder {
  private storing = 0;

  constructor(private readonly deps: RebuilderDeps) {}

  /** What it rebuilds replaces this node's damaged bytes, and with `cache` is kept here in any case. */
  fetcher(options: ReadOptions = { cache: false }): FetchChunks {
    return recoveringFetch({
      ...options,
      ...this.sources(options),
      onRebuilt: (chunks) => void this.storeAside(chunks, options),
    });
  }

  sources(options: FindOptions): RebuildOptions {
    const { hasher, retriever, localstore } = this.deps;
    return {
      hasher,
      find: (addresses) => retriever.findEach(addresses, options),
      findCopy: (root) => this.rootFromCopy(root, options),
      areErased: (addresses) => localstore.areErased(addresses),
    };
  }

  /** The damage is recorded first, because only a chunk that the node's log shows as lost takes a repair. */
  async store(chunks: Chunk[], { cache }: { cache: boolean }): Promise<void> {
    await this.deps.messenger.ask(VALIDATOR.recordDamage, {});
    await this.deps.retriever.keep(chunks, { repairsOnly: !cache });
  }

  /** A read neither waits for this nor fails with it. What is left out here, the scrub rebuilds. */
  private async storeAside(chunks: Chunk[], options: FindOptions): Promise<void> {
    if (this.storing > STORING_CHUNKS_MAX || !canStore(this.deps.messenger.roles)) return;
    this.storing += chunks.length;
    await this.store(chunks, options).catch(() => {});
    this.storing -= chunks.length;
  }

  /** If the record is out of reach, the reader hears why the root itself could not be had. */
  private async rootFromCopy(root: Buffer, options: FindOptions): Promise<Chunk | null> {
    const { hasher, retriever } = this.deps;
    const records = await copiesOfRoots(this.deps, [root]).catch(asValue);
    if (records instanceof Refusal || records.length === 0) return null;
    const copy = at(await retriever.findEach([at(records, 0).copy], options), 0);
    return isFound(copy) ? counterpartOf(copy, hasher) : null;
  }
}
