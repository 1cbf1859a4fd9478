import { randomBytes } from 'node:crypto';
import type { Logger } from 'pino';
import { EMPTY } from '../../base/bytes.ts';
import { mapAhead } from '../../base/collections.ts';
import type { LocalChunks } from '../../cluster/local-chunks.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Retriever } from '../../cluster/retriever.ts';
import { STAMP_REFS_MAX } from '../../events/localstore.ts';
import { areaContains, areaCoversBin, BINS } from '../../formats/swarm/overlay.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';

export type RepairDeps = {
  logger: Logger;
  messenger: Messenger;
  localstore: Localstore;
  chunks: LocalChunks;
  retriever: Retriever;
  scrubIntervalMs: number;
};

export const SCRUB_STEP_MS = 1000;
const STEP_CHUNKS = 512;

async function* pagesOf(
  localstore: Localstore,
  index: 'retrieval' | 'lost',
  signal: AbortSignal,
): AsyncGenerator<Buffer[]> {
  for (let start = EMPTY; !signal.aborted; ) {
    const addresses = await localstore.addresses(index, start, STEP_CHUNKS);
    if (addresses.length === 0) return;
    yield addresses;
    start = following(addresses);
  }
}

/** The least key after the last of these. */
function following(addresses: Buffer[]): Buffer {
  return Buffer.concat([...addresses.slice(-1), Buffer.of(0)]);
}

/** Fetches the chunks whose bytes are lost from whoever has them, and yields those that nobody gave. */
export async function* repairLost(
  { localstore, retriever }: RepairDeps,
  signal: AbortSignal,
): AsyncGenerator<Buffer[]> {
  if (localstore.totals.lost === 0) return;
  yield* mapAhead(pagesOf(localstore, 'lost', signal), 2, async (addresses) => {
    const searches = await retriever.search(addresses, { priority: 'low' });
    await retriever.keep(
      searches.flatMap(({ chunk }) => chunk ?? []),
      { repairsOnly: true },
    );
    return searches.flatMap(({ address, chunk }) => (chunk ? [] : [address]));
  });
}

/** Rereads every chunk in the course of the scrub interval. A read reports what does not hash right. */
export class Scrubber {
  /** A random start, so that a node that restarts often still gets everywhere. */
  private position: Buffer = randomBytes(32);

  constructor(private readonly deps: RepairDeps) {}

  async step(signal: AbortSignal): Promise<void> {
    const { localstore, chunks, scrubIntervalMs } = this.deps;
    let due = Math.min(
      localstore.totals.chunks,
      Math.ceil((localstore.totals.chunks * SCRUB_STEP_MS) / scrubIntervalMs),
    );
    while (due > 0 && !signal.aborted) {
      const addresses = await localstore.addresses('retrieval', this.position, Math.min(due, STEP_CHUNKS));
      await chunks.read(addresses, { touch: false });
      this.position = addresses.length > 0 ? following(addresses) : EMPTY;
      due -= Math.max(1, addresses.length);
    }
  }
}

/** Rereads every chunk at once, and has each that is lost recorded. */
export async function assessLoss(
  { localstore, chunks, messenger }: RepairDeps,
  signal: AbortSignal,
): Promise<void> {
  for await (const addresses of pagesOf(localstore, 'retrieval', signal)) {
    await chunks.read(addresses, { touch: false });
    await messenger.ask(VALIDATOR.recordDamage, {});
  }
  if (!signal.aborted) await chunks.slots.lossAssessed();
}

/** After the area has changed, queues the stamp references outside it for handing over. */
export async function sweepArea({ localstore, messenger }: RepairDeps, signal: AbortSignal): Promise<void> {
  const { area, areaVersion, sweptVersion, binCursors } = localstore.totals;
  if (sweptVersion === areaVersion) return;
  for (let bin = 0; bin < BINS; bin++) {
    if (areaCoversBin(area, bin)) continue;
    // What arrives later is checked against the new area as it is stored.
    for (let from = 0; from < (binCursors[bin] ?? 0); ) {
      if (signal.aborted || localstore.totals.areaVersion !== areaVersion) return;
      const page = await localstore.pullPage(bin, from, STAMP_REFS_MAX);
      const stampRefs = page.filter(({ address }) => !areaContains(area, address));
      if (stampRefs.length > 0)
        await messenger.ask(VALIDATOR.record, { event: { type: 'HoldsDisplaced', stampRefs } });
      from = (page.at(-1)?.id ?? Number.POSITIVE_INFINITY) + 1;
    }
  }
  await messenger.ask(VALIDATOR.record, { event: { type: 'AreaSwept', areaVersion } });
}
