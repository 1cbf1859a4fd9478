import { mapKey } from '../base/bytes.ts';
import { at, groupBy, memoized, slices } from '../base/collections.ts';
import { isRefusal, Refusal } from '../base/refusal.ts';
import { isMessageLog } from '../events/messages.ts';
import { stampLogName } from '../events/stamps.ts';
import { vaultLogName } from '../events/vaults.ts';
import { STREAM_SLOTS } from '../formats/ethereum/contracts.ts';
import { PAYLOAD_BYTES_MAX } from '../formats/swarm/chunk.ts';
import { isVaultBatch, shardOfVaultBatch } from '../formats/swarm/stamp.ts';
import { shardOf } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { kindOf, shardLogNames } from '../projections/log-kinds.ts';
import { logAddressOf } from '../rules/ledger/logs.ts';
import type { Member } from '../rules/ledger/state.ts';
import { shardOfVault } from '../rules/ledger/vaults/commands.ts';
import type { Tenant, Vault } from '../rules/ledger/vaults/directory.ts';
import { Directory, OPERATOR } from '../rules/ledger/vaults/directory.ts';
import type { BatchUsage, UploadStatus } from '../rules/stamps/issuance.ts';
import type { AnyRunner } from './logs.ts';
import type { Peers } from './peers.ts';
import type { Endpoint } from './protocol/endpoint.ts';
import { ISSUER, USAGE_BATCHES_MAX } from './protocol/endpoints.ts';
import { MESSAGES } from './protocol/messages.ts';
import { type ActorName, canStore } from './protocol/roles.ts';
import type { VaultAddress } from './protocol/vaults.ts';
import { VAULT_UPLOADS, VAULTS } from './protocol/vaults.ts';

const SERVERS_TRIED_MAX = 3;
/** A shard's server, and one that stands by. Any other catches up when it is first asked. */
const FOLLOWERS_PER_SHARD = 2;

function servingActorOf(log: string): ActorName {
  const kind = kindOf(log);
  return kind?.scope === 'shard' ? kind.servedBy : 'validator';
}

/** Finds who serves a shard's log. Any member is safe: sending its work to one only avoids conflicts. */
export class LogServers {
  private readonly addresses = new Map<string, Buffer>();

  constructor(
    private readonly ledger: Ledger,
    private readonly peers: Peers,
  ) {}

  /** Overlays: first those that have replayed the log, then those not heard yet, then those that lack it. */
  rankedFor(log: string, actor = servingActorOf(log)): Buffer[] {
    const { peers } = this;
    const rankOf = (overlay: Buffer): number =>
      peers.hasReplayed(overlay, log) ? 0 : peers.isLive(overlay) ? 2 : 1;
    return this.nearest(log, actor).sort((one, other) => rankOf(one) - rankOf(other));
  }

  isServedHere(log: string, actor?: ActorName): boolean {
    return this.rankedFor(log, actor)[0]?.equals(this.peers.overlay) ?? false;
  }

  isFollowedHere(log: string): boolean {
    const followers = this.nearest(log, servingActorOf(log)).slice(0, FOLLOWERS_PER_SHARD);
    return followers.some((overlay) => overlay.equals(this.peers.overlay)) || this.isServedHere(log);
  }

  /** Catches up with the log, and from then on tells the others that this node has it. */
  async follow(runner: Pick<AnyRunner, 'log' | 'sync'>): Promise<void> {
    await runner.sync();
    this.peers.replayed.add(runner.log.name);
  }

  /** Every such request is safe to repeat, so it goes to the next member if one is silent or halted. */
  async ask<Request, Reply>(
    log: string,
    endpoint: Endpoint<Request, Reply>,
    request: Request,
  ): Promise<Reply> {
    let failure: Refusal | undefined;
    for (const overlay of this.rankedFor(log, endpoint.actor)) {
      try {
        return await this.peers.ask(overlay, endpoint, request);
      } catch (error) {
        if (!isRefusal(error, 'no_responder', 'no_answer', 'log_halted')) throw error;
        if (failure?.reason !== 'log_halted') failure = error;
      }
    }
    throw (
      failure ??
      new Refusal(
        'unavailable',
        `No live member runs the ${endpoint.actor} for log ${log}. See "skep member list".`,
      )
    );
  }

  /** Of the live members that run the actor. Processes that exist only to serve come first. */
  private nearest(log: string, actor: ActorName): Buffer[] {
    const { roster } = this.ledger;
    const address = memoized(this.addresses, log, () => logAddressOf(log));
    const distance = ({ overlay }: Member): number => (overlay.readInt32BE(0) ^ address.readInt32BE(0)) >>> 0;
    const dedicated = roster.light
      .filter(({ overlay }) => !canStore(this.peers.rolesOf(overlay)))
      .sort((one, other) => distance(one) - distance(other));
    const nearest: Buffer[] = [];
    for (const { overlay } of [...dedicated, ...roster.placement.byDistance(address)]) {
      if (nearest.length === SERVERS_TRIED_MAX) break;
      if (this.peers.isWorthAsking(overlay) && this.peers.runs(overlay, actor)) nearest.push(overlay);
    }
    return nearest;
  }
}

/** Takes requests about a batch or a vault to the issuer of its shard. */
export class Issuers {
  constructor(
    private readonly ledger: Ledger,
    private readonly servers: LogServers,
  ) {}

  ask<Request, Reply>(batchId: Buffer, endpoint: Endpoint<Request, Reply>, request: Request): Promise<Reply> {
    return this.servers.ask(this.logOf(batchId), endpoint, request);
  }

  /** For a request about a vault, which must come from this node's ledger. */
  askVault<Request extends VaultAddress, Reply>(
    { id: vaultId, name: vault, shard }: Vault,
    endpoint: Endpoint<Request, Reply>,
    request: Omit<Request, keyof VaultAddress>,
  ): Promise<Reply> {
    const address: VaultAddress = { vault, vaultId, ledgerSize: this.ledger.size };
    return this.servers.ask(vaultLogName(shard), endpoint, { ...request, ...address } as Request);
  }

  askVaults<Request extends { shard: number }, Reply>(
    endpoint: Endpoint<Request, Reply>,
    request: Request,
  ): Promise<Reply> {
    return this.servers.ask(vaultLogName(request.shard), endpoint, request);
  }

  /** How an upload to a batch, to the pins or to a vault has ended. */
  async statusOf({ batchId, uploadId }: { batchId: Buffer; uploadId: Buffer }): Promise<UploadStatus | null> {
    if (!isVaultBatch(batchId)) return (await this.ask(batchId, ISSUER.upload, { batchId, uploadId })).status;
    const request = { shard: shardOfVaultBatch(batchId), uploadIds: [uploadId] };
    return (await this.askVaults(VAULT_UPLOADS.statuses, request)).statuses[0] ?? null;
  }

  /** All the bytes that count against a tenant's quota. */
  async usedBy(owner: number): Promise<number> {
    const shard = shardOfVault(this.ledger.cluster, 0, owner);
    const [{ used }, elsewhere] = await Promise.all([
      this.askVaults(VAULTS.totals, { shard, vaultIds: [], owner }),
      this.usedOutsideVaults(owner),
    ]);
    return used + elsewhere;
  }

  async usedOutsideVaults(owner: number): Promise<number> {
    if (owner === OPERATOR) return 0;
    const [inBatches, inStreams] = await Promise.all([this.usedInBatches(owner), this.usedInStreams(owner)]);
    return inBatches + inStreams;
  }

  private async usedInStreams(owner: number): Promise<number> {
    const { ledger, servers } = this;
    const { account } = (await new Directory(ledger).tenant(owner)) as Tenant;
    if ((await ledger.read('streams', STREAM_SLOTS.hasStreams(account))) === 0n) return 0;
    const logs = shardLogNames(ledger).filter(isMessageLog);
    const replies = await Promise.all(logs.map((log) => servers.ask(log, MESSAGES.usage, { log, account })));
    return replies.reduce((sum, { used }) => sum + used, 0);
  }

  /** The bytes of the chunks that a tenant's live batches have stamped. */
  private async usedInBatches(owner: number): Promise<number> {
    const live: Buffer[] = [];
    for (const id of await new Directory(this.ledger).batchIdsOf(owner))
      if ((await this.ledger.batch(id))?.expired === false) live.push(id);
    return [...(await this.usagesOf(live)).values()].reduce(
      (sum, { slots }) => sum + slots * PAYLOAD_BYTES_MAX,
      0,
    );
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
