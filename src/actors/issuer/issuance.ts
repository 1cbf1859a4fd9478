import { at } from '../../base/collections.ts';
import { asValue, orThrow, Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { Shard } from '../../cluster/logs.ts';
import type { ReplyOf, RequestOf } from '../../cluster/protocol/endpoint.ts';
import { ISSUER, LISTED_MAX, reportOfRefusal } from '../../cluster/protocol/endpoints.ts';
import type { StampEvent } from '../../events/stamps.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { areDistinct, distinctByAddress } from '../../formats/swarm/chunk.ts';
import {
  NO_UPLOAD,
  PIN_BATCH,
  type StampSlot,
  signPostage,
  unplacedSlots,
} from '../../formats/swarm/stamp.ts';
import type { Proposal } from '../../log/log-runner.ts';
import { shardOf } from '../../log/names.ts';
import { readCount } from '../../projections/stamps/rows.ts';
import type { StampShard } from '../../projections/stamps/stamp-shard.ts';
import type { StampsDraft } from '../../projections/stamps/stamps-draft.ts';
import { batchBusy, checkNoErasureSince } from '../../rules/stamps/erasure.ts';
import { ownerChunkEndpoints, pinEndpoints, type ShardAccess, tagEndpoints } from './bookkeeping.ts';
import { Erasures } from './erasures.ts';
import { rootCopyEndpoints } from './root-copies.ts';
import type { VaultDeps } from './vaults/vault-access.ts';

export type IssuanceDeps = VaultDeps & { wallet: SigningKey };

/** The issuer's answers. A request that is repeated, here or on another node, changes nothing. */
export class Issuance implements ShardAccess {
  private readonly erasures: Erasures;
  private readonly shards: Shard<'stamps'>[];

  constructor(private readonly deps: IssuanceDeps) {
    this.erasures = new Erasures(deps, this);
    this.shards = deps.logs.opened('stamps');
  }

  get endpoints(): ServiceEndpoint[] {
    const { messenger } = this.deps;
    return [
      messenger.answer(ISSUER.stamp, (request) => this.stamp(request)),
      messenger.answer(ISSUER.stampEach, (request) => this.stampEach(request)),
      messenger.answer(ISSUER.claim, ({ postage }) =>
        this.submit(postage.batchId, (draft) => draft.claim(postage)),
      ),
      messenger.answer(ISSUER.open, (upload) =>
        this.submit(upload.batchId, async (draft) =>
          (await draft.upload(upload.batchId, upload.uploadId)) ? null : { type: 'UploadOpened', ...upload },
        ),
      ),
      messenger.answer(ISSUER.complete, (request) => this.complete(request)),
      messenger.answer(ISSUER.abandon, async (upload) => {
        await this.submit(upload.batchId, async (draft) =>
          (await draft.upload(upload.batchId, upload.uploadId))?.status === 'open'
            ? { type: 'UploadAbandoned', ...upload }
            : null,
        );
        return this.uploadState(upload);
      }),
      messenger.answer(ISSUER.upload, (upload) => this.uploadState(upload)),
      messenger.answer(ISSUER.usage, async ({ batchIds }) => ({
        usages: await Promise.all(batchIds.map(async (id) => (await this.latest(id)).usageOf(id))),
      })),
      ...pinEndpoints(messenger, this),
      ...this.erasures.endpoints,
      ...tagEndpoints(messenger, this),
      ...ownerChunkEndpoints(messenger, this),
      ...rootCopyEndpoints(messenger, this),
      messenger.answer(ISSUER.files, async ({ batchId, from }) =>
        (await this.latest(batchId)).filesOf(batchId, from, LISTED_MAX),
      ),
      messenger.answer(ISSUER.completion, async ({ shard, reference }) => ({
        found: await (await this.latestOf(shard)).firstCompletion(reference),
      })),
      messenger.answer(ISSUER.buckets, async ({ batchId }) => ({
        counts: await (await this.latest(batchId)).bucketCounts(batchId),
      })),
    ];
  }

  private async stamp({
    batchId,
    uploadId,
    addresses,
    form,
  }: RequestOf<typeof ISSUER.stamp>): Promise<ReplyOf<typeof ISSUER.stamp>> {
    const isOne = addresses.length === 1 && uploadId.equals(NO_UPLOAD);
    if (form === 'bee' ? !isOne : addresses.length === 0 || !areDistinct(addresses)) {
      throw new Refusal(
        'malformed',
        'A run takes distinct addresses, and a Bee stamp one address and no upload.',
      );
    }
    let slots: StampSlot[] = [];
    let erasures: number | null = null;
    await this.submit(batchId, async (draft) => {
      if (batchId.equals(PIN_BATCH)) {
        slots = unplacedSlots(addresses);
        return { type: 'ChunksPinned', uploadId, addresses };
      }
      const allocation = await draft.allocate(batchId, addresses, uploadId);
      slots = allocation.slots;
      erasures = await draft.erasuresIn(batchId);
      return allocation.event;
    });
    return { postage: signPostage({ form, batchId, uploadId, slots }, this.deps.wallet), erasures };
  }

  private async stampEach({
    batchId,
    uploads,
  }: RequestOf<typeof ISSUER.stampEach>): Promise<ReplyOf<typeof ISSUER.stampEach>> {
    if (!uploads.every((addresses) => addresses.length > 0 && areDistinct(addresses)))
      throw new Refusal('malformed', 'Each upload takes distinct addresses, and at least one.');
    const slots: StampSlot[][] = [];
    let erasures: number | null = null;
    const outcomes = await this.submitEach(
      batchId,
      (draft) => draft.prefetchSlots(batchId, uploads.flat()),
      uploads.map((addresses, index) => async (draft) => {
        const allocation = await draft.allocate(batchId, addresses);
        slots[index] = allocation.slots;
        erasures ??= await draft.erasuresIn(batchId);
        return allocation.event;
      }),
    );
    const given = distinctByAddress(slots.filter((_, index) => !outcomes[index]).flat());
    return {
      postage:
        given.length > 0
          ? signPostage({ form: 'run', batchId, uploadId: NO_UPLOAD, slots: given }, this.deps.wallet)
          : null,
      refusals: outcomes.map((refusal) => refusal && reportOfRefusal(refusal)),
      erasures,
    };
  }

  private async complete({
    batchId,
    uploadId,
    files,
    erasures,
  }: RequestOf<typeof ISSUER.complete>): Promise<object> {
    const outcomes = await this.submitEach(
      batchId,
      (draft) =>
        draft.prefetchCompletions(
          batchId,
          files.map(({ reference }) => reference),
        ),
      files.map((file) => async (draft) => {
        if (this.erasures.isPaused(batchId)) throw batchBusy();
        orThrow(checkNoErasureSince(erasures, await readCount(draft.rows, batchId)));
        const isRecorded = uploadId.equals(NO_UPLOAD)
          ? (await draft.storedFile(batchId, file.reference)) !== null
          : (await draft.upload(batchId, uploadId))?.status === 'completed';
        return isRecorded ? null : { type: 'UploadCompleted', batchId, uploadId, ...file };
      }),
    );
    return orThrow(outcomes.find(Boolean) ?? {});
  }

  /**
   * Each proposal's refusal, or null. `prefetch` reads in one trip what each would otherwise fetch for
   * itself.
   */
  private async submitEach(
    batchId: Buffer,
    prefetch: (draft: StampsDraft) => Promise<unknown>,
    proposals: Proposal<StampEvent, StampsDraft>[],
  ): Promise<(Refusal | null)[]> {
    const { runner } = await this.followed(batchId);
    const prepared = new WeakSet<StampsDraft>();
    const submissions = proposals.map((propose) =>
      runner.submit(async (draft) => {
        if (!prepared.has(draft)) await prefetch(draft);
        prepared.add(draft);
        return propose(draft);
      }),
    );
    return Promise.all(submissions.map((submission) => submission.then(() => null, asValue)));
  }

  private async uploadState({
    batchId,
    uploadId,
  }: RequestOf<typeof ISSUER.upload>): Promise<ReplyOf<typeof ISSUER.upload>> {
    return (await (await this.latest(batchId)).upload(batchId, uploadId)) ?? { status: null, node: null };
  }

  async submit(batchId: Buffer, propose: Proposal<StampEvent, StampsDraft>): Promise<object> {
    await (await this.followed(batchId)).runner.submit(propose);
    return {};
  }

  latest(batchId: Buffer): Promise<StampShard> {
    return this.latestOf(shardOf(batchId, this.deps.ledger.cluster.stampShards));
  }

  async latestOf(number: number): Promise<StampShard> {
    const shard = this.shards[number];
    if (!shard) throw new Refusal('not_found', `There is no stamps shard ${number}.`);
    await this.deps.servers.follow(shard.runner);
    return shard.state;
  }

  /** A node that has not followed this shard catches up first. */
  private async followed(batchId: Buffer): Promise<Shard<'stamps'>> {
    const shard = at(this.shards, shardOf(batchId, this.shards.length));
    if (!this.deps.peers.replayed.has(shard.state.log)) await this.deps.servers.follow(shard.runner);
    return shard;
  }
}
