import { word, ZERO_HASH } from '../../dist/base/bytes.js';
import { collect, groupBy } from '../../dist/base/collections.js';
import { distinctByAddress } from '../../dist/formats/swarm/chunk.js';
import { loadHasher } from '../../dist/formats/swarm/hasher.js';
import { splitFile } from '../../dist/formats/swarm/splitter.js';
import { bucketOf } from '../../dist/formats/swarm/stamp.js';
import { seededBytes } from '../support/data.js';

// All that any run stores.

const realHasher = await loadHasher();

/** Chunks that crowd into a few buckets, so that they compete for slots. */
const candidates = await realHasher.hash(
  Array.from({ length: 20_000 }, (_, number) => ({ span: 32n, payload: word(number) })),
);
export const chunkPool = [...groupBy(candidates, ({ address }) => bucketOf(address)).values()]
  .filter(({ length }) => length >= 3)
  .slice(0, 5)
  .flat();

async function fileOf(pieces) {
  const bytes = Buffer.concat(pieces);
  const [{ chunks, root }] = await collect(splitFile([bytes], realHasher, () => pieces.length));
  return { bytes, reference: root.reference, chunks: distinctByAddress(chunks) };
}

const [one, two, three] = [1, 2, 3].map((number) => seededBytes(4096, `leaf ${number}`));
const [tail, note] = ['tail', 'note'].map((name) => seededBytes(700, name));

/** Files for vaults. Most share a chunk with another, and the first is a chunk that batches pay for too. */
export const files = await Promise.all(
  [[chunkPool[0].payload], [note], [tail], [one, tail], [one, two], [two, two], [three, one, note]].map(
    fileOf,
  ),
);

/** Enough for a sample of the storage game. */
export const gameChunks = candidates.slice(0, 20);

const known = [...chunkPool, ...gameChunks, ...files.flatMap(({ chunks }) => chunks)];

/** Looks the addresses up, because the real hasher's threads would finish in an order that no seed decides. */
export const hasher = {
  hash: async (bodies) =>
    bodies.map(({ span, payload }) => ({
      span,
      payload,
      address:
        known.find((chunk) => chunk.span === span && chunk.payload.equals(payload))?.address ?? ZERO_HASH,
    })),
};
