import { map, merge, type Observable } from 'rxjs';
import { orThrow } from '../base/refusal.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import type { NodeEvent } from '../events/localstore.ts';
import type { LogRunner } from '../log/log-runner.ts';
import type { Projection } from '../log/projection.ts';
import { checkVersion } from '../log/versions.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { LedgerDraft } from '../projections/ledger/ledger-draft.ts';
import type { LocalstoreDraft } from '../projections/localstore/localstore-draft.ts';
import type { ShardedKindName, ShardLog } from '../projections/log-kinds.ts';
import { LOG_KINDS } from '../projections/log-kinds.ts';
export type LedgerRunner = LogRunner<LedgerEvent, LedgerDraft>;
/** For the actors that read the ledger and may not append to it. */
export type LedgerFollower = Pick<LedgerRunner, 'log' | 'sync' | 'inTurn'>;
export type NodeRunner = LogRunner<NodeEvent, LocalstoreDraft>;

/** What can be asked of a runner without knowing its events. */
export type AnyRunner = Pick<
  LedgerRunner,
  'log' | 'sync' | 'cursor' | 'advanced' | 'appended' | 'tree' | 'storeFailure'
>;

type ProjectionOf<Kind extends ShardedKindName> = ReturnType<(typeof LOG_KINDS)[Kind]['open']>;
type RunnerOf<P> =
  P extends Projection<infer Event extends { type: string }, infer D> ? LogRunner<Event, D> : never;

/** One log of a sharded kind: its projection, and the runner that ties the two together. */
export type Shard<Kind extends ShardedKindName> = {
  state: ProjectionOf<Kind>;
  runner: RunnerOf<ProjectionOf<Kind>>;
};
export type OpenShard = ShardLog & { state: unknown; runner: AnyRunner };

/** The logs that a node can follow. Those that come with later rules show only once those are in force. */
export class Logs {
  constructor(
    private readonly ledger: Ledger,
    private readonly ledgerRunner: AnyRunner,
    private readonly nodeRunner: AnyRunner,
    /** Also those that are not in force yet. */
    readonly allShards: readonly OpenShard[],
  ) {}

  get shards(): OpenShard[] {
    const { rulesVersion } = this.ledger;
    return this.allShards.filter(({ kind }) => kind.events.since <= rulesVersion);
  }

  /** The ledger's, the node's own, and each shard's. */
  get runners(): AnyRunner[] {
    return [this.ledgerRunner, this.nodeRunner, ...this.shards.map(({ runner }) => runner)];
  }

  /** Fires for each entry that this node appends to any log, with the time that the append took. */
  get appended(): Observable<{ log: string; milliseconds: number }> {
    const runners = [this.ledgerRunner, this.nodeRunner, ...this.allShards.map(({ runner }) => runner)];
    return merge(
      ...runners.map(({ log, appended }) =>
        appended.pipe(map((milliseconds) => ({ log: log.name, milliseconds }))),
      ),
    );
  }

  find(log: string): AnyRunner | undefined {
    return this.runners.find((runner) => runner.log.name === log);
  }

  /** Refuses a kind of log that needs an upgrade. */
  async shardsOf<Kind extends ShardedKindName>(kind: Kind): Promise<Shard<Kind>[]> {
    const { since } = LOG_KINDS[kind].events;
    if (since > this.ledger.rulesVersion) {
      // The upgrade may have gone through another node a moment ago.
      await this.ledgerRunner.sync();
      orThrow(checkVersion(`A ${kind} log`, since, this.ledger.rulesVersion));
    }
    return this.opened(kind);
  }

  /** For a kind of log that every cluster has. */
  opened<Kind extends ShardedKindName>(kind: Kind): Shard<Kind>[] {
    return this.allShards.filter(({ kindName }) => kindName === kind) as unknown as Shard<Kind>[];
  }
}
