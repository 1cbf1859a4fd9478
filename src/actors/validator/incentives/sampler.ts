import { at } from '../../../base/collections.ts';
import { isRefusal } from '../../../base/refusal.ts';
import type { LocalChunks } from '../../../cluster/local-chunks.ts';
import { chunksAround, type Neighbourhood } from '../../../cluster/neighbourhood.ts';
import type { Messenger } from '../../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../../cluster/protocol/endpoints.ts';
import type { Retriever } from '../../../cluster/retriever.ts';
import { extendSample } from '../../../cluster/sampling.ts';
import { LISTED_CHUNKS_MAX } from '../../../events/game.ts';
import type { Chunk } from '../../../formats/swarm/chunk.ts';
import type { SampleItem } from '../../../formats/swarm/incentives/sample.ts';
import type { Localstore } from '../../../projections/localstore/localstore.ts';

export type SamplerDeps = {
  messenger: Pick<Messenger, 'ask'>;
  localstore: Localstore;
  chunks: Pick<LocalChunks, 'read'>;
  retriever: Pick<Retriever, 'search' | 'keep'>;
};

/** Bounds the search where nearly all of a neighbourhood is cache. */
const ROWS_SCANNED_MAX = 16_384;

/** The first paid chunks from the anchor on, by this node's log. Those whose bytes it has lost are among them. */
export async function chunksToList(
  { localstore }: SamplerDeps,
  neighbourhood: Neighbourhood,
): Promise<Buffer[]> {
  const listed: Buffer[] = [];
  let scanned = 0;
  for await (const page of chunksAround(localstore, neighbourhood)) {
    listed.push(...page.filter(({ stampRefs }) => stampRefs.length > 0).map(({ address }) => address));
    scanned += page.length;
    if (listed.length >= LISTED_CHUNKS_MAX || scanned >= ROWS_SCANNED_MAX) break;
  }
  return listed.slice(0, LISTED_CHUNKS_MAX);
}

/**
 * The sample of all the candidates, or none. An address fixes its bytes, so two honest players never reveal
 * different samples, whatever uploads, expiries and erasures have reached each of them.
 *
 * A chunk that this node's log does not hold is fetched. One that it holds and has lost is repaired first.
 * `lost` means that a peer has it, and this node cannot keep it. `out_of_reach` means that nobody gave it.
 */
export async function sampleOf(
  deps: SamplerDeps,
  candidates: Buffer[],
  anchor: Buffer,
): Promise<SampleItem[] | 'lost' | 'out_of_reach'> {
  const reads = await deps.chunks.read(candidates, { touch: false });
  const missing = [...reads.keys()].filter((index) => typeof reads[index] === 'string');
  const searches = await deps.retriever.search(
    missing.map((index) => at(candidates, index)),
    { priority: 'low' },
  );
  const repairs = searches.flatMap(({ chunk }, number) =>
    chunk && reads[at(missing, number)] === 'lost' ? chunk : [],
  );
  if (repairs.length > 0 && !(await repair(deps, repairs))) return 'lost';
  const chunks = [...reads, ...searches.map(({ chunk }) => chunk)].filter(
    (read): read is Chunk => read !== null && typeof read !== 'string',
  );
  return chunks.length < candidates.length ? 'out_of_reach' : extendSample([], chunks, anchor);
}

/** False if the disk does not take them. Any other refusal is thrown, so that the step is tried again. */
async function repair({ messenger, retriever }: SamplerDeps, chunks: Chunk[]): Promise<boolean> {
  await messenger.ask(VALIDATOR.recordDamage, {});
  try {
    await retriever.keep(chunks, { repairsOnly: true });
    return true;
  } catch (error) {
    if (isRefusal(error, 'storage_full')) return false;
    throw error;
  }
}
