import { at, groupBy, slices } from '../../collections.ts';
import { shardOf, stampLogName } from '../../events/log-names.ts';
import { keccak256, mapKey } from '../../formats/bytes.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { isRefusal, Refusal } from '../../refusal.ts';
import type { BatchUsage } from '../../rules/issuance.ts';
import type { Endpoint } from '../protocol/endpoint.ts';
import { ISSUER, USAGE_BATCHES_MAX } from '../protocol/endpoints.ts';
import type { Peers } from './peers.ts';

const ISSUERS_TRIED_MAX = 3;

/** Finds the issuer for a batch. Any issuer is safe: sending a shard's work to one only avoids conflicts. */
export class Issuers {
  private readonly shardAddresses: Buffer[] = [];

  constructor(
    private readonly ledger: Ledger,
    private readonly peers: Peers,
  ) {}

  /** The overlays of the members that issue for a shard, in order of preference. */
  rankedFor(shard: number): Buffer[] {
    this.shardAddresses[shard] ??= keccak256(Buffer.from(stampLogName(shard)));
    const members = this.ledger.roster.placement.byDistance(this.shardAddresses[shard]);
    return members.map(({ overlay }) => overlay).filter((overlay) => this.peers.isWorthAsking(overlay));
  }

  /** Every issuer request can be repeated without effect, so an unanswered one goes to the next. */
  async ask<Request, Reply>(
    batchId: Buffer,
    endpoint: Endpoint<Request, Reply>,
    request: Request,
  ): Promise<Reply> {
    let failure = new Refusal(
      'unavailable',
      'No member that issues stamps is alive. See "skep member list".',
    );
    for (const overlay of this.rankedFor(this.shardOf(batchId)).slice(0, ISSUERS_TRIED_MAX)) {
      try {
        return await this.peers.ask(overlay, endpoint, request);
      } catch (error) {
        if (!isRefusal(error, 'no_responder', 'no_answer')) throw error;
        failure = error;
      }
    }
    throw failure;
  }

  async usagesOf(batchIds: Buffer[]): Promise<Map<string, BatchUsage>> {
    const usages = new Map<string, BatchUsage>();
    for (const group of groupBy(batchIds, (id) => this.shardOf(id)).values()) {
      for (const ids of slices(group, USAGE_BATCHES_MAX)) {
        const reply = await this.ask(at(ids, 0), ISSUER.usage, { batchIds: ids });
        for (const [index, id] of ids.entries()) usages.set(mapKey(id), at(reply.usages, index));
      }
    }
    return usages;
  }

  private shardOf(batchId: Buffer): number {
    return shardOf(batchId, this.ledger.cluster.stampShards);
  }
}
