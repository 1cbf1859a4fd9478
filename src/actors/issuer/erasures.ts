import { mapKey } from '../../base/bytes.ts';
import { orThrow, quote, Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { ReplyOf, RequestOf } from '../../cluster/protocol/endpoint.ts';
import { ERASURES } from '../../cluster/protocol/vaults.ts';
import { uint } from '../../codec/codec.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { countErasures, readErasure } from '../../projections/erasures.ts';
import { stampKeys } from '../../projections/stamps/rows.ts';
import { branchesStillMissing, checkMarked } from '../../rules/stamps/erasure.ts';
import { readRow } from '../../storage/keys.ts';
import type { ShardAccess } from './bookkeeping.ts';
import { chunksOfPage } from './vaults/uploads.ts';
import type { VaultDeps } from './vaults/vault-access.ts';

/** Long enough for an eraser to search the files that completed just before. */
const PAUSE_MS = 3000;

/** The issuer's part in erasing a file by its reference, and its list of all erasures for the nodes. */
export class Erasures {
  /** By batch, until when no file may complete, so that steady uploads cannot keep an erasure waiting for ever. */
  private readonly pausedUntil = new Map<string, number>();

  constructor(
    private readonly deps: VaultDeps,
    private readonly shards: ShardAccess,
  ) {}

  get endpoints(): ServiceEndpoint[] {
    const { messenger } = this.deps;
    const { shards } = this;
    return [
      messenger.answer(ERASURES.page, (request) => this.page(request)),
      messenger.answer(ERASURES.records, async ({ shard, reference }) => ({
        records: await (await shards.latestOf(shard)).recordsOf(reference),
      })),
      messenger.answer(ERASURES.begin, (request) => this.begin(request)),
      messenger.answer(ERASURES.slots, ({ batchId, addresses, marked }) =>
        shards.submit(batchId, async ({ rows }) => {
          const refusal = checkMarked(marked, await readRow(rows, stampKeys.lastCompletion(batchId), uint));
          if (refusal) this.pausedUntil.set(mapKey(batchId), performance.now() + PAUSE_MS);
          return orThrow(refusal ?? { type: 'SlotsErased', batchId, addresses });
        }),
      ),
      messenger.answer(ERASURES.file, async (file) => {
        await shards.submit(file.batchId, async (draft) => {
          const stored = await draft.storedFile(file.batchId, file.reference);
          return stored && { type: 'FileErased', ...file, size: stored.size };
        });
        this.pausedUntil.delete(mapKey(file.batchId));
        return {};
      }),
      messenger.answer(ERASURES.pin, async (pin) => {
        await shards.latest(PIN_BATCH);
        return shards.submit(PIN_BATCH, async ({ rows }) => {
          const uploadId = await rows.get(stampKeys.pin(pin.reference));
          return uploadId && { type: 'PinErased', uploadId, ...pin };
        });
      }),
    ];
  }

  /** Whether an erasure is waiting for the batch's uploads to pause. */
  isPaused(batchId: Buffer): boolean {
    return performance.now() < (this.pausedUntil.get(mapKey(batchId)) ?? 0);
  }

  private async begin(file: RequestOf<typeof ERASURES.begin>): Promise<ReplyOf<typeof ERASURES.begin>> {
    const { batchId, reference } = file;
    let branchesMissing = 0;
    await this.shards.latest(batchId);
    await this.shards.submit(batchId, async (draft) => {
      const atFirst = await readRow(draft.rows, stampKeys.begunErasure(batchId, reference), uint);
      const isStored = (await draft.storedFile(batchId, reference)) !== null;
      branchesMissing = isStored ? branchesStillMissing(file.branchesMissing, atFirst) : 0;
      return isStored && branchesMissing !== atFirst
        ? { type: 'ErasureBegun', ...file, branchesMissing }
        : null;
    });
    return { branchesMissing };
  }

  private async page({
    log,
    number,
    page,
  }: RequestOf<typeof ERASURES.page>): Promise<ReplyOf<typeof ERASURES.page>> {
    const { logs, servers } = this.deps;
    const vaults = (await logs.shardsOf('vaults')).find(({ state }) => state.log === log);
    const stamps = (await logs.shardsOf('stamps')).find(({ state }) => state.log === log);
    const shard = vaults ?? stamps;
    if (shard && number >= (await countErasures(shard.state.store, log))) await servers.follow(shard.runner);
    const erasure = shard && (await readErasure(shard.state.store, log, number));
    if (!erasure) throw new Refusal('not_found', `Log ${quote(log)} has no erasure ${number}.`);
    const addresses = await (vaults
      ? chunksOfPage(vaults, erasure.uploadId, page)
      : stamps?.state.erasedChunks(erasure, page));
    return { ...erasure, addresses: addresses ?? null };
  }
}
