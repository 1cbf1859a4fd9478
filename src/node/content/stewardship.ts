import { EMPTY } from '../../base/bytes.ts';
import { at, slices } from '../../base/collections.ts';
import { asValue, attempt, isRefusal, Refusal } from '../../base/refusal.ts';
import { LISTED_MAX, NOTICES, PINS } from '../../cluster/protocol/endpoints.ts';
import { copiesOfRoots } from '../../cluster/root-copies.ts';
import { ADDRESS_BYTES, addressIn, type Chunk, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { type FetchChunks, fileUnder, type Placed } from '../../formats/swarm/joiner.ts';
import { noveltyTest, placesUnder } from '../../formats/swarm/manifest.ts';
import { counterpartOf } from '../../formats/swarm/redundancy/root-copy.ts';
import type { FileRoot, FileWindow } from '../../formats/swarm/splitter.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { isFound } from '../../formats/swarm/verified-chunks.ts';
import { batchNotFound } from '../../rules/stamps/postage.ts';
import type { Services } from '../services.ts';
import type { SkepNode } from '../skep-node.ts';
import { readOwnerChunk } from './owner-chunks.ts';

// Work on all chunks under a reference: pinning them, paying for them anew, and checking that they are there.

const READ_CHUNKS = 256;

/** A single-owner address stands for the chunk that it wraps now. A chunk that is no file stands for itself. */
async function* chunksUnder(services: Services, reference: Buffer): AsyncGenerator<FileWindow, FileRoot> {
  const fetch = services.rebuilder.fetcher();
  const read = await fetch([addressIn(reference)], 'root').then((chunks) => at(chunks, 0), asValue);
  if (read instanceof Refusal && !isRefusal(read, 'not_found', 'chunk_damaged')) throw read;
  const root = isFound(read) ? read : (await readOwnerChunk(services, addressIn(reference), fetch))?.chunk;
  if (!root) throw read;
  const named = root === read ? reference : root.address;
  const size =
    named.length > ADDRESS_BYTES || root.span <= PAYLOAD_BYTES_MAX
      ? attempt(() => fileUnder(named, root, fetch).size)
      : fileUnder(named, root, fetch).size;
  if (size instanceof Refusal && named.length > ADDRESS_BYTES) throw size;
  const pending: Placed[] = [];
  let count = 0;
  for await (const placed of size instanceof Refusal ? [] : placesUnder(named, fetch)) {
    pending.push(placed);
    count += placed.addresses.length;
    if (count < READ_CHUNKS) continue;
    yield { chunks: await readPlaced(services, pending.splice(0), fetch) };
    count = 0;
  }
  // Without its key an encrypted root is no file, but it has its copy all the same.
  if (size instanceof Refusal) pending.push({ addresses: [root.address], place: 'root' });
  const last = await readPlaced(services, pending, fetch);
  // The root comes last, as in any upload.
  yield { chunks: [...last.filter(({ address }) => !address.equals(root.address)), root] };
  return { reference: named, size: size instanceof Refusal ? root.payload.length : size };
}

/** With the copy of each root that has one. Many places share one read, and only what it lacks is rebuilt. */
async function readPlaced(services: Services, places: Placed[], fetch: FetchChunks): Promise<Chunk[]> {
  const reads = await services.retriever.findEach(
    places.flatMap(({ addresses }) => addresses),
    { cache: false },
  );
  const [chunks, roots]: [Chunk[], Chunk[]] = [[], []];
  for (const { addresses, place } of places) {
    const own = reads.splice(0, addresses.length);
    const found = own.every(isFound) ? own : await fetch(addresses, place);
    chunks.push(...found);
    if (place === 'root') roots.push(...found);
  }
  const records = await copiesOfRoots(
    services,
    roots.map(({ address }) => address),
  );
  const copied = roots.filter(({ address }) => records.some(({ root }) => root.equals(address)));
  return chunks.concat(await Promise.all(copied.map((root) => counterpartOf(root, services.hasher))));
}

export async function isPinned({ issuers }: Services, reference: Buffer): Promise<boolean> {
  const { pins } = await issuers.ask(PIN_BATCH, PINS.list, { from: addressIn(reference), limit: 1 });
  return pins[0]?.reference.equals(addressIn(reference)) ?? false;
}

export async function pin(node: SkepNode, reference: Buffer): Promise<void> {
  async function* build(): AsyncGenerator<FileWindow, FileRoot> {
    return { ...(yield* chunksUnder(node.services, reference)), reference };
  }
  await node.publish({ kind: 'tree', batchId: PIN_BATCH, deferred: false, build });
}

export async function unpin({ issuers, messenger: { bus } }: Services, reference: Buffer): Promise<void> {
  await issuers.ask(PIN_BATCH, PINS.unpin, { reference: addressIn(reference) });
  bus.notify(bus.subject(NOTICES.uploadEnded), EMPTY);
}

export async function* pinsFrom(
  { issuers }: Services,
  start = EMPTY,
): AsyncGenerator<{ reference: Buffer; uploadId: Buffer }> {
  for (let from = start; ; ) {
    const { pins } = await issuers.ask(PIN_BATCH, PINS.list, { from, limit: LISTED_MAX });
    yield* pins;
    if (pins.length < LISTED_MAX) return;
    from = Buffer.concat([at(pins, LISTED_MAX - 1).reference, Buffer.of(0)]);
  }
}

/** By the pin's own list of chunks, so that it needs no key and no chunk hides those under it. */
export async function checkPin(
  { issuers, retriever }: Services,
  uploadId: Buffer,
): Promise<{ total: number; missing: number; invalid: number }> {
  const counts = { total: 0, missing: 0, invalid: 0 };
  const isNew = noveltyTest();
  for (let page = 0; ; page++) {
    const { addresses } = await issuers.ask(PIN_BATCH, PINS.page, { uploadId, page });
    if (!addresses) return counts;
    for (const some of slices(addresses.filter(isNew), READ_CHUNKS)) {
      const reads = await retriever.find(some, { cache: false });
      counts.total += some.length;
      counts.missing += reads.filter((read) => read === 'absent').length;
      counts.invalid += reads.filter((read) => read === 'lost').length;
    }
  }
}

export async function isRetrievable(services: Services, reference: Buffer): Promise<boolean> {
  try {
    for await (const _ of chunksUnder(services, reference));
    return true;
  } catch (error) {
    if (isRefusal(error, 'not_found', 'chunk_damaged')) return false;
    throw error;
  }
}

export async function restamp(node: SkepNode, reference: Buffer, batchId: Buffer): Promise<void> {
  if (batchId.equals(PIN_BATCH)) throw batchNotFound(batchId);
  await node.publish({
    kind: 'tree',
    batchId,
    deferred: false,
    build: () => chunksUnder(node.services, reference),
  });
}
