import { setMaxListeners } from 'node:events';
import type { LedgerRunner, NodeRunner, OpenShard } from '../../cluster/logs.ts';
import { Logs } from '../../cluster/logs.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { Halts } from '../../log/halts.ts';
import { LogRunner, type RunnerOptions } from '../../log/log-runner.ts';
import type { Draft, Projection } from '../../log/projection.ts';
import { Replayer } from '../../log/replayer.ts';
import { Ledger } from '../../projections/ledger/ledger.ts';
import { Localstore } from '../../projections/localstore/localstore.ts';
import { shardLogsOf } from '../../projections/log-kinds.ts';
import { trimmedOf } from '../../rules/ledger/logs.ts';
import { RULES_VERSION_NEWEST } from '../../rules/ledger/versions.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import type { Environment, Startup } from './environment.ts';

export type NodeKeys = { nodeKey: SigningKey; wallet: SigningKey };

/** Opens a node's projections, each with the runner that ties it to its log. */
export class Runners {
  readonly halts = new Halts();
  ledgerRunner!: LedgerRunner;
  private shards: Promise<OpenShard[]> | undefined;

  private constructor(
    private readonly startup: Startup,
    private readonly environment: Environment,
    private readonly store: KeyValueStore,
    private readonly keys: NodeKeys,
    private readonly now: () => number,
    readonly ledger: Ledger,
  ) {}

  /** `now` gives the time of new entries. */
  static async open(
    startup: Startup,
    environment: Environment,
    store: KeyValueStore,
    keys: NodeKeys,
    now = (): number => environment.bus.clock.now(),
  ): Promise<Runners> {
    const ledger = await Ledger.open(store);
    const runners = new Runners(startup, environment, store, keys, now, ledger);
    // Until the node has been admitted, the cluster key signs for it.
    const hasJoined = (): boolean =>
      ledger.size > 0 && ledger.roster.all.some(({ signer }) => signer.equals(keys.nodeKey.address));
    runners.ledgerRunner = await runners.runnerFor(ledger, {
      key: () => (hasJoined() ? keys.nodeKey : keys.wallet),
      followLedger: undefined,
    });
    return runners;
  }

  async openLocalstore(overlay: Buffer): Promise<{ localstore: Localstore; nodeRunner: NodeRunner }> {
    const localstore = await Localstore.open(this.store, this.ledger, overlay);
    return { localstore, nodeRunner: await this.runnerFor(localstore) };
  }

  async openLogs(nodeRunner: NodeRunner): Promise<Logs> {
    return new Logs(this.ledger, this.ledgerRunner, nodeRunner, await this.openShards());
  }

  /** It opens the shards of later rules too, so that an upgrade needs no restart. */
  openShards(): Promise<OpenShard[]> {
    const { ledger, store } = this;
    this.shards ??= Promise.all(
      shardLogsOf({ cluster: ledger.cluster, rulesVersion: RULES_VERSION_NEWEST }).map(async (shard) => {
        const state = shard.kind.open(store, ledger, shard.shard);
        return { ...shard, state, runner: await this.runnerFor(state) };
      }),
    );
    return this.shards;
  }

  private async runnerFor<Event extends { type: string }, D extends Draft<Event>>(
    projection: Projection<Event, D>,
    overrides: Partial<RunnerOptions> = {},
  ): Promise<LogRunner<Event, D>> {
    const { logger, teardown, signal } = this.startup;
    const runner = new LogRunner(
      this.environment.archives.log(projection.log),
      await Replayer.open(this.store, projection, this.ledger),
      {
        key: () => this.keys.nodeKey,
        now: this.now,
        trimmed: async () => (this.ledger.size > 0 ? trimmedOf(this.ledger, projection.log) : 0),
        halts: this.halts,
        followLedger: () => this.ledgerRunner.sync(),
        ...overrides,
      },
    );
    runner.strays.subscribe((problem) => logger.warn(problem));
    teardown.add(() => runner.close());
    // A long replay must not hold up a stop.
    setMaxListeners(0, signal);
    signal.addEventListener('abort', () => void runner.close());
    return runner;
  }
}
