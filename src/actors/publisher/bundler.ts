import { mapKey } from '../../base/bytes.ts';
import { memoized } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import { BUNDLE_UPLOADS_MAX, ISSUER } from '../../cluster/protocol/endpoints.ts';
import type { Replicator } from '../../cluster/replicator.ts';
import { type Chunk, distinctByAddress } from '../../formats/swarm/chunk.ts';
import { NO_UPLOAD } from '../../formats/swarm/stamp.ts';

/** Distinct chunks. `ending` is null for a lone chunk, which is no file. */
export type SmallUpload = { chunks: Chunk[]; ending: { reference: Buffer; size: number } | null };

type Waiting = SmallUpload & { resolve(): void; reject(error: unknown): void };
type Lane = { waiting: Waiting[]; underWay: number };

const BUNDLES_UNDER_WAY = 2;

/**
 * Small uploads to one batch that arrive together share one signature, one disk sync and one request at
 * each step. Each keeps its own events in the stamps log, and its own refusal.
 */
export class Bundler {
  private readonly lanes = new Map<string, Lane>();

  constructor(
    private readonly deps: {
      issuers: Issuers;
      replicator: Replicator;
    },
  ) {}

  /**
   * Resolves once it is durable. The batch must be immutable, or one upload could overwrite another of its
   * bundle.
   */
  store(batchId: Buffer, upload: SmallUpload): Promise<void> {
    const lane = memoized(this.lanes, mapKey(batchId), () => ({ waiting: [], underWay: 0 }));
    return new Promise((resolve, reject) => {
      lane.waiting.push({ ...upload, resolve, reject });
      if (lane.underWay < BUNDLES_UNDER_WAY) void this.drain(batchId, lane);
    });
  }

  private async drain(batchId: Buffer, lane: Lane): Promise<void> {
    lane.underWay++;
    while (lane.waiting.length > 0) {
      const bundle = lane.waiting.splice(0, BUNDLE_UPLOADS_MAX);
      await this.send(batchId, bundle).then(
        () => bundle.map(({ resolve }) => resolve()),
        (error) => bundle.map(({ reject }) => reject(error)),
      );
    }
    if (--lane.underWay === 0) this.lanes.delete(mapKey(batchId));
  }

  private async send(batchId: Buffer, bundle: Waiting[]): Promise<void> {
    const { issuers, replicator } = this.deps;
    const uploads = bundle.map(({ chunks }) => chunks.map(({ address }) => address));
    const { postage, refusals } = await issuers.ask(batchId, ISSUER.stampEach, { batchId, uploads });
    const stamped = bundle.filter(({ reject }, index) => {
      const refusal = refusals[index];
      if (refusal) reject(Refusal.revive(refusal.reason, refusal.message));
      return !refusal;
    });
    if (!postage) return;
    await replicator.replicate({
      postage,
      bodies: distinctByAddress(stamped.flatMap(({ chunks }) => chunks)),
    });
    const files = stamped.flatMap(({ ending }) => ending ?? []);
    if (files.length > 0)
      await issuers.ask(batchId, ISSUER.complete, { batchId, uploadId: NO_UPLOAD, files });
  }
}
