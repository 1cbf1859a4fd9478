import { mapKey } from '../base/bytes.ts';
import { at, groupBy, slices } from '../base/collections.ts';
import { stampLogName } from '../events/stamps.ts';
import { shardOf } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { BatchUsage } from '../rules/stamps/issuance.ts';
import type { LogServers } from './log-servers.ts';
import type { Endpoint } from './protocol/endpoint.ts';
import { ISSUER, USAGE_BATCHES_MAX } from './protocol/endpoints.ts';

/** Takes requests about a batch to the issuer of its shard. */
export class Issuers {
  constructor(
    private readonly ledger: Ledger,
    private readonly servers: LogServers,
  ) {}

  ask<Request, Reply>(batchId: Buffer, endpoint: Endpoint<Request, Reply>, request: Request): Promise<Reply> {
    return this.servers.ask(this.logOf(batchId), endpoint, request);
  }

  async usagesOf(batchIds: Buffer[]): Promise<Map<string, BatchUsage>> {
    const usages = new Map<string, BatchUsage>();
    for (const [log, group] of groupBy(batchIds, (id) => this.logOf(id))) {
      for (const ids of slices(group, USAGE_BATCHES_MAX)) {
        const reply = await this.servers.ask(log, ISSUER.usage, { batchIds: ids });
        for (const [index, id] of ids.entries()) usages.set(mapKey(id), at(reply.usages, index));
      }
    }
    return usages;
  }

  /** Asks every shard, for what is not known by its batch. */
  askAll<Request, Reply>(
    endpoint: Endpoint<Request, Reply>,
    requestFor: (shard: number) => Request,
  ): Promise<Reply[]> {
    const shards = Array.from({ length: this.ledger.cluster.stampShards }, (_, shard) => shard);
    return Promise.all(
      shards.map((shard) => this.servers.ask(stampLogName(shard), endpoint, requestFor(shard))),
    );
  }

  private logOf(batchId: Buffer): string {
    return stampLogName(shardOf(batchId, this.ledger.cluster.stampShards));
  }
}
