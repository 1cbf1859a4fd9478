import { setMaxListeners } from 'node:events';
import type { LedgerRunner, NodeRunner, Shard } from '../actors/shared/parts.ts';
import type { Bus } from '../bus/bus.ts';
import { StreamLog } from '../events/log.ts';
import type { SigningKey } from '../formats/identity.ts';
import { Ledger } from '../projections/ledger/ledger.ts';
import { Localstore } from '../projections/localstore/localstore.ts';
import type { Halts } from '../projections/log-follower.ts';
import { LogRunner, type RunnerOptions } from '../projections/log-runner.ts';
import type { Draft, Projection } from '../projections/projection.ts';
import { Replayer } from '../projections/replayer.ts';
import { StampShard } from '../projections/stamps/stamp-shard.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import type { Startup } from './site.ts';

export type NodeKeys = { nodeKey: SigningKey; wallet: SigningKey };

/** Opens a node's projections, each with the runner that ties it to its log. */
export class Runners {
  readonly halts: Halts = new Map();
  ledgerRunner!: LedgerRunner;

  private constructor(
    private readonly startup: Startup,
    private readonly bus: Bus,
    private readonly store: KeyValueStore,
    private readonly keys: NodeKeys,
    readonly ledger: Ledger,
  ) {}

  static async open(startup: Startup, bus: Bus, store: KeyValueStore, keys: NodeKeys): Promise<Runners> {
    const ledger = await Ledger.open(store);
    const runners = new Runners(startup, bus, store, keys, ledger);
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

  openShards(): Promise<Shard[]> {
    const states = Array.from(
      { length: this.ledger.cluster.stampShards },
      (_, shard) => new StampShard(this.store, this.ledger, shard),
    );
    return Promise.all(states.map(async (state) => ({ state, runner: await this.runnerFor(state) })));
  }

  private async runnerFor<Event extends { type: string }, D extends Draft<Event>>(
    projection: Projection<Event, D>,
    overrides: Partial<RunnerOptions> = {},
  ): Promise<LogRunner<Event, D>> {
    const { logger, teardown, signal } = this.startup;
    const runner = new LogRunner(
      new StreamLog(this.bus, projection.log),
      await Replayer.open(this.store, projection, this.ledger),
      {
        key: () => this.keys.nodeKey,
        now: () => this.bus.clock.now(),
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
