import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { LocalChunks } from '../../cluster/local-chunks.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { frameChunks } from '../../cluster/protocol/stamped-chunks.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import type { Retriever } from '../../cluster/retriever.ts';
import type { Scheduler } from '../../cluster/scheduler.ts';
import { sendTally } from '../../cluster/tallies.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { retrievalPrice } from '../../rules/localstore/sync.ts';

export type RetrievalDeps = {
  messenger: Messenger;
  ledger: Ledger;
  peers: Peers;
  chunks: LocalChunks;
  retriever: Retriever;
};

/** Serves chunks to peers. Downloads are priced, and repairs, being sync, are not. */
export function retrievalEndpoint(deps: RetrievalDeps, scheduler: Scheduler): ServiceEndpoint {
  const { messenger, peers, ledger, chunks, retriever } = deps;
  return messenger.answer(SYNCER.retrieve, async ({ addresses, hops, ledgerSize, priority, ...signed }) => {
    const frameSize = frameChunks(messenger.bus.payloadBytesMax);
    if (addresses.length > frameSize)
      throw new Refusal('too_large', `Ask for at most ${frameSize} chunks at once.`);
    const { overlay: peer } = await peers.senderOf(signed, Buffer.concat(addresses));
    const isDownload = priority === 'top';
    const reads = await scheduler.run(priority, () => chunks.read(addresses, { touch: isDownload }));

    // The asker tries every member that it knows of, so only one that is behind needs us to ask on.
    const missing = [...addresses.keys()].filter((index) => typeof reads[index] === 'string');
    if (missing.length > 0 && hops > 0 && ledgerSize <= ledger.roster.version) {
      const searches = await retriever.search(
        missing.map((index) => at(addresses, index)),
        { priority, hops: hops - 1, except: peer },
      );
      for (const [position, { chunk }] of searches.entries()) if (chunk) reads[at(missing, position)] = chunk;
    }

    const found = [...addresses.keys()].filter((index) => typeof reads[index] !== 'string');
    const bodies = found.map((index) => reads[index] as Chunk);
    const earned = bodies.reduce((sum, { address }) => sum + retrievalPrice(peers.overlay, address), 0);
    if (isDownload && earned > 0) sendTally(messenger, { peer, earned });
    return { found, bodies, lost: reads.includes('lost') };
  });
}
