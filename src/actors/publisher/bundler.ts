import { mapKey } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import { ISSUER } from '../../cluster/protocol/endpoints.ts';
import type { Replicator } from '../../cluster/replicator.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import { distinctByAddress } from '../../formats/swarm/chunk.ts';
import { NO_UPLOAD } from '../../formats/swarm/stamp.ts';
import type { Waiting } from './lanes.ts';
import { Lanes } from './lanes.ts';

/** Distinct chunks. `ending` is null for a lone chunk, which is no file. */
export type SmallUpload = {
  batchId: Buffer;
  chunks: Chunk[];
  ending: { reference: Buffer; size: number } | null;
};

/**
 * Small uploads to one batch that arrive together share one signature, one disk sync and one request at
 * each step. Each keeps its own events in the stamps log, and its own refusal.
 */
export class Bundler {
  private readonly lanes = new Lanes<SmallUpload, void>((bundle) => this.send(bundle));

  constructor(private readonly deps: { issuers: Issuers; replicator: Replicator }) {}

  /**
   * Resolves once it is durable. The batch must be immutable, or one upload could overwrite another of its
   * bundle.
   */
  store(upload: SmallUpload): Promise<void> {
    return this.lanes.add(mapKey(upload.batchId), upload);
  }

  private async send(bundle: Waiting<SmallUpload, void>[]): Promise<void> {
    const { issuers, replicator } = this.deps;
    const { batchId } = at(bundle, 0).item;
    const uploads = bundle.map(({ item }) => item.chunks.map(({ address }) => address));
    const { postage, refusals, erasures } = await issuers.ask(batchId, ISSUER.stampEach, {
      batchId,
      uploads,
    });
    const stamped = bundle.filter(({ reject }, index) => {
      const refusal = refusals[index];
      if (refusal) reject(Refusal.revive(refusal.reason, refusal.message));
      return !refusal;
    });
    if (!postage) return;
    await replicator.replicate({
      postage,
      bodies: distinctByAddress(stamped.flatMap(({ item }) => item.chunks)),
    });
    const files = stamped.flatMap(({ item }) => item.ending ?? []);
    if (files.length > 0)
      await issuers.ask(batchId, ISSUER.complete, { batchId, uploadId: NO_UPLOAD, files, erasures });
    for (const { resolve } of stamped) resolve();
  }
}
