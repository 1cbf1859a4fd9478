import type { Hasher } from '../formats/swarm/chunk.ts';
import type { FetchChunks } from '../formats/swarm/joiner.ts';
import { type RecoveryOptions, recoveringFetch } from '../formats/swarm/redundancy/recovering-fetch.ts';
import type { FindOptions, Retriever } from './retriever.ts';

export type RebuilderDeps = { hasher: Hasher; retriever: Retriever };
export type ReadOptions = FindOptions & Pick<RecoveryOptions, 'strategy' | 'fallback' | 'replicaLevel'>;

/** Reads files, and makes again from their parities the chunks that no member can give. */
export class Rebuilder {
  constructor(private readonly deps: RebuilderDeps) {}

  fetcher(options: ReadOptions = { cache: false }): FetchChunks {
    const { hasher, retriever } = this.deps;
    return recoveringFetch({
      ...options,
      hasher,
      find: (addresses) => retriever.findEach(addresses, options),
    });
  }
}
